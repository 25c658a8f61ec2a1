package postgres

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/wake"
	"github.com/titanic/titanic/store"
)

// timing is what tests shorten.
type timing struct {
	interval     time.Duration // between renewals of the server lease, and between polls
	renewTimeout time.Duration // a renewal that takes longer means that the database is away
	serverLease  time.Duration
	// grace is how long a server must have had the database before it judges
	// the others, whose server leases may have lapsed in the same outage.
	grace time.Duration
	idle  time.Duration // the database ends a transaction that is silent for longer
}

var defaultTiming = timing{interval: time.Second, renewTimeout: 4 * time.Second, serverLease: 10 * time.Second, grace: 5 * time.Second, idle: 5 * time.Second}

// Store is one server's access to the database. It implements store.Store.
type Store struct {
	id       uuid.UUID // of this server, for as long as the Store is open
	url      string
	name     string // the application_name of its connections, which has id as its second word
	poolSize poolSize
	options  store.Options
	timing   timing
	log      *slog.Logger

	listeners      listeners
	outbox         outbox
	due            dueTimer
	claims         claimCalls
	limited        serviceSet // those that have been claimed with limits
	quotas         atomic.Pointer[storage.Quotas]
	inbox          atomic.Pointer[storage.Inbox]
	inboxWanted    wake.Signal
	followUpWanted wake.Signal
	vacuumWanted   wake.Signal
	claimed        atomic.Int64              // jobs, since the last vacuum
	fullAt         atomic.Pointer[time.Time] // when a write last met a full disk

	mu      sync.Mutex
	session *session // nil during an outage
	outage  error
	closed  bool
	calls   sync.WaitGroup

	stop       context.CancelFunc
	background sync.WaitGroup
	closing    sync.Once
}

var _ storage.Store = (*Store)(nil)

// Open joins the database at url, and creates or upgrades the schema titanic
// in it. The URL may list several hosts, of which the primary is used.
//
// Open fails on what waiting cannot fix: a bad URL, wrong credentials or
// certificates, a missing database, a pooler in transaction mode or a newer schema.
// If the database is only away or has no free connection, it returns a store whose
// calls fail until the database is back.
func Open(ctx context.Context, url string, options store.Options) (*Store, error) {
	return open(ctx, url, options, defaultTiming)
}

func open(ctx context.Context, url string, options store.Options, timing timing) (*Store, error) {
	name, size, err := checkOptions(url, 5*timing.interval)
	if err != nil {
		return nil, err
	}
	s := &Store{id: uuid.New(), url: url, poolSize: size, options: options, timing: timing, log: cmp.Or(options.Log, slog.Default())}
	s.name = name + " " + s.id.String()
	s.claims.lost = map[int64]int{}
	s.listeners.changed = map[uuid.UUID]string{}
	s.due.timer = time.NewTimer(0)
	s.listeners.wake, s.outbox.wake, s.vacuumWanted = wake.New(), wake.New(), wake.New()
	s.inboxWanted, s.followUpWanted = wake.New(), wake.New()
	s.SetQuotas(storage.Quotas{All: options.Quota, Services: options.ServiceQuotas})

	first, err := s.connect(ctx)
	if err != nil && (ctx.Err() != nil || isPermanent(err)) {
		return nil, err
	}
	s.setSession(first, err)

	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.background.Go(func() { s.stayConnected(ctx, first) })
	for _, work := range []func(context.Context){s.runTimers, s.runMaintenance, s.runOutbox, s.runChanges, s.runVacuum, s.runFollowUps, s.runInbox} {
		s.background.Go(func() { work(ctx) })
	}
	return s, nil
}

// Close finishes the calls under way and returns this server's running jobs to
// their queues, but for those that workers hold by lease. If the database is away,
// that happens when the server lease lapses.
func (s *Store) Close() error {
	s.closing.Do(func() {
		s.mu.Lock()
		s.closed = true
		s.mu.Unlock()
		s.calls.Wait()
		s.stop()
		s.background.Wait()
		if s.session == nil {
			return
		}
		if err := s.endServerLease(s.session); err != nil {
			s.log.Warn("running jobs will move when this server's lease ends", "error", err)
		}
		s.session.close(store.ErrClosed)
	})
	return nil
}

// receive waits for a value, and reports whether ctx is still alive.
func receive[T any](ctx context.Context, from <-chan T) bool {
	select {
	case <-from:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

func sleep(ctx context.Context, d time.Duration) bool { return receive(ctx, time.After(d)) }
