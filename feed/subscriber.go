package feed

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
)

// Errors that callers tell apart with errors.Is, besides curve.ErrRefused.
var (
	ErrNoServer = errors.New("no feed answers")
	ErrTooSlow  = errors.New("the subscriber has fallen too far behind the feed")
)

var errClosed = errors.New("the subscriber is closed")

const redialDelay = 250 * time.Millisecond

// Update is a change to one key of the replica.
type Update struct {
	Key string
	// Value is nil if the key is gone. It is shared, and must not be changed.
	Value []byte
	// Initial marks the keys that existed when the subscription began.
	Initial bool
}

// Options describe a subscription. The zero value keeps a replica of everything.
type Options struct {
	// Subtree is Everything, Services, Jobs, Progress or the result of JobsOf.
	Subtree string
	// Handler, if set, gets every key of the first snapshot and then each change.
	// After a gap or a failover it gets the keys that changed or went meanwhile.
	// Its error ends the subscription; its context ends when that does.
	Handler func(context.Context, Update) error
	// Parallel is how many calls of Handler may run at once; the default is one.
	// The updates of one key always come one at a time, in order.
	Parallel int
	// MaxLag is how long an update may wait for Handler (default 30 seconds), and
	// MaxBacklog how many may (default 100,000). Past either, the subscription
	// ends with ErrTooSlow. The keys of the first snapshot count towards neither.
	MaxLag     time.Duration
	MaxBacklog int
	// Timeout is how long a server may be silent before the next is tried. The
	// default is 3 seconds; servers send a heartbeat each second.
	Timeout time.Duration
}

// Subscriber holds a replica. It is safe for concurrent use.
type Subscriber struct {
	client
	options  Options
	ctx      context.Context
	cancel   context.CancelCauseFunc
	handlers *handlerPool
	synced   chan struct{}

	mu      sync.RWMutex
	replica map[string][]byte // nil until synced; only the loop writes

	// The rest belongs to the loop.
	session  *session
	current  int       // index in servers
	failures []failure // by server
	warnings socket.Throttle
}

// Subscribe returns once the replica is filled. It fails with ErrNoServer or
// curve.ErrRefused if no server gives a snapshot. From then on the subscriber
// recovers from gaps, restarts and outages until ctx ends or it is closed.
func Subscribe(ctx context.Context, config Config, options Options) (*Subscriber, error) {
	options.Subtree = cmp.Or(options.Subtree, Everything)
	if !chp.IsSubtree(options.Subtree) {
		return nil, fmt.Errorf("%q is not a subtree of the feed; use %s, %s, %s, %sNAME/ or %s",
			options.Subtree, Everything, Services, Jobs, Jobs, Progress)
	}
	if options.Parallel < 0 || options.MaxLag < 0 || options.MaxBacklog < 0 || options.Timeout < 0 {
		return nil, errors.New("a subscription's limits cannot be negative; use zero for the default")
	}
	options.Parallel = cmp.Or(options.Parallel, 1)
	options.MaxLag = cmp.Or(options.MaxLag, 30*time.Second)
	options.MaxBacklog = cmp.Or(options.MaxBacklog, 100_000)
	options.Timeout = cmp.Or(options.Timeout, 3*time.Second)

	c, err := newClient(config)
	if err != nil {
		return nil, err
	}
	s := &Subscriber{client: c, options: options, synced: make(chan struct{}), failures: make([]failure, len(c.servers))}
	s.ctx, s.cancel = context.WithCancelCause(ctx)
	s.handlers = startHandlers(s.ctx, s.cancel, options)
	s.loop.Every(tick, s.tick)
	s.connect()
	s.start(s.ctx, s.cancel)
	select {
	case <-s.synced:
		return s, nil
	case <-s.ctx.Done():
		return nil, s.Wait()
	}
}

// Get returns a key's value, or nil. The value must not be changed. The replica
// may be ahead of the handler.
func (s *Subscriber) Get(key string) []byte {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.replica[key]
}

// All returns a copy of the replica, which shares its values.
func (s *Subscriber) All() map[string][]byte {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return maps.Clone(s.replica)
}

// Wait returns when the subscription has ended and its handlers have returned.
// It gives ErrTooSlow, the handler's error, the context's, or nil after Close.
func (s *Subscriber) Wait() error {
	<-s.ctx.Done()
	<-s.loop.Stopped()
	s.handlers.running.Wait()
	if err := context.Cause(s.ctx); !errors.Is(err, errClosed) {
		return err
	}
	return nil
}

// Close ends the subscription and is then Wait. A handler must not call it, but
// return an error.
func (s *Subscriber) Close() error {
	s.cancel(errClosed)
	return s.Wait()
}

func (s *Subscriber) tick() {
	s.handlers.checkLag()
	if s.session != nil {
		s.session.tick()
	}
}

func (s *Subscriber) connect() {
	s.session = &session{subscriber: s, server: s.servers[s.current]}
	if err := s.session.open(); err != nil {
		s.restart(err)
	}
}

// restart follows the end of a session: with the same server after a gap, and
// otherwise with the next.
func (s *Subscriber) restart(reason error) {
	s.session.close()
	s.session = nil
	if s.replica != nil && s.warnings.Allow() {
		s.log.Warn("resynchronising with the feed", "server", s.servers[s.current].Snapshot, "reason", reason)
	}
	if !errors.Is(reason, errGap) {
		if s.replica == nil {
			s.recordFailure(reason)
		}
		s.current = (s.current + 1) % len(s.servers)
	}
	s.loop.After(redialDelay, s.connect)
}

// failure is why a server has not given the first snapshot.
type failure struct {
	reason      error
	disconnects int
}

// recordFailure ends the subscription once every server has been silent, or has
// hung up several times: once may be a restart, and may not show the cause.
func (s *Subscriber) recordFailure(reason error) {
	const maxDisconnects = 4
	f := &s.failures[s.current]
	if f.disconnects++; errors.Is(reason, errSilent) {
		f.reason, f.disconnects = reason, maxDisconnects
	} else if !errors.Is(f.reason, curve.ErrRefused) {
		f.reason = reason
	}
	if slices.ContainsFunc(s.failures, func(f failure) bool { return f.disconnects < maxDisconnects }) {
		return
	}
	reasons := make([]string, len(s.failures))
	for i, f := range s.failures {
		if errors.Is(f.reason, curve.ErrRefused) {
			s.cancel(f.reason)
			return
		}
		reasons[i] = fmt.Sprintf("%s (%v)", s.servers[i].Snapshot, f.reason)
	}
	s.cancel(fmt.Errorf("%w at %s; check that titanic serve runs with that --feed", ErrNoServer, strings.Join(reasons, ", ")))
}

// apply takes one live update.
func (s *Subscriber) apply(key string, value []byte) {
	if bytes.Equal(s.replica[key], value) {
		return
	}
	s.mu.Lock()
	if len(value) == 0 {
		value = nil
		delete(s.replica, key)
	} else {
		s.replica[key] = value
	}
	s.mu.Unlock()
	s.handlers.addLive(Update{Key: key, Value: value})
}

// replace takes a snapshot, and tells the handler how it differs from the replica.
func (s *Subscriber) replace(snapshot map[string][]byte) {
	old := s.replica
	s.mu.Lock()
	s.replica = snapshot
	s.mu.Unlock()
	if old == nil {
		defer close(s.synced)
	} else {
		s.log.Info("resynchronised with the feed", "server", s.servers[s.current].Snapshot)
	}
	if s.options.Handler == nil {
		return
	}
	var changed []string
	for key := range old {
		if snapshot[key] == nil {
			changed = append(changed, key)
		}
	}
	for key, value := range snapshot {
		if !bytes.Equal(old[key], value) {
			changed = append(changed, key)
		}
	}
	slices.Sort(changed)
	for _, key := range changed {
		s.handlers.add(Update{Key: key, Value: snapshot[key], Initial: old == nil}, false)
	}
}
