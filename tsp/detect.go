package tsp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
)

const (
	// A server that was plain is looked at again after this long, and after
	// recheckToRefuse before a call is refused for it.
	recheckPlain    = time.Minute
	recheckToRefuse = 5 * time.Second

	// plainLag is how long titanic.status gets before titanic.reply is asked too.
	plainLag = 25 * time.Millisecond
	// Once titanic.reply has answered, titanic.status gets this long, by what
	// mmi.service says of the extensions.
	graceIfAbsent  = 200 * time.Millisecond
	graceIfUnknown = 800 * time.Millisecond
	graceIfPresent = 3 * time.Second
	// A question may go to a dead registration, so more follow at these intervals.
	firstRepeat = 250 * time.Millisecond
	lastRepeat  = time.Second
)

// serverKind says whether the server is plain 9/TSP or has the extensions.
type serverKind struct {
	extended   bool
	found      time.Time
	uuidFormat atomic.Pointer[uuidFormat] // of a plain server, once it has issued a UUID
}

var extendedServer = &serverKind{extended: true}

// uuidFormats lists the ways in which the server may know a UUID.
func (d *serverKind) uuidFormats() []uuidFormat {
	if d.extended {
		return allUUIDFormats[:1]
	}
	if known := d.uuidFormat.Load(); known != nil {
		return []uuidFormat{*known}
	}
	return allUUIDFormats
}

// detector has all calls share one detection.
type detector struct {
	known atomic.Pointer[serverKind]

	mu      sync.Mutex
	current *detection
}

type detection struct {
	done chan struct{}
	kind *serverKind
	err  error
}

func (c *Client) serverKind(ctx context.Context) (*serverKind, error) {
	if len(c.config.Servers) > 0 {
		return extendedServer, nil
	}
	d := c.detector.known.Load()
	if d == nil {
		return c.redetect(ctx)
	}
	if !d.extended && time.Since(d.found) > recheckPlain {
		c.startDetection()
	}
	return d, nil
}

func (c *Client) needExtensions(ctx context.Context, to string) error {
	d, err := c.serverKind(ctx)
	if err == nil && !d.extended && time.Since(d.found) > recheckToRefuse {
		d, err = c.redetect(ctx)
	}
	if err == nil && !d.extended {
		err = fmt.Errorf("cannot %s: %w; do without, or run titanic serve in its place", to, ErrNoExtensions)
	}
	return err
}

func (c *Client) startDetection() *detection {
	d := &c.detector
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.current == nil {
		run := &detection{done: make(chan struct{})}
		d.current = run
		c.spawn(func() {
			run.kind, run.err = c.detect()
			d.mu.Lock()
			defer d.mu.Unlock()
			d.known.Store(run.kind)
			d.current = nil
			close(run.done)
		})
	}
	return d.current
}

func (c *Client) redetect(ctx context.Context) (*serverKind, error) {
	start, run := time.Now(), c.startDetection()
	select {
	case <-run.done:
		return run.kind, run.err
	case <-ctx.Done():
	}
	if !errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return nil, ctx.Err()
	}
	// A deadline should not hide its cause.
	trouble := c.transport.Check()
	if trouble == nil && (c.answered.Load() || time.Since(start) <= graceIfUnknown) {
		return nil, ctx.Err()
	}
	return nil, fmt.Errorf("%w: %w", ctx.Err(), cmp.Or(trouble, c.noTitanic("")))
}

type detectAnswer struct {
	service string
	asked   time.Time
	frames  [][]byte
	err     error
}

// detect asks about a job that does not exist. An answer from titanic.status
// proves the extensions. A server is plain if titanic.reply answers before and
// after a grace in which titanic.status does not. Brokers' 8/MMI errs both ways,
// so it only sets the length of that grace.
func (c *Client) detect() (*serverKind, error) {
	var asking sync.WaitGroup
	defer asking.Wait()
	ctx, cancel := context.WithCancel(c.lifetime)
	defer cancel()
	answers := make(chan detectAnswer)
	// The questions change nothing, and so may stay queued at a broker.
	ask := func(service string, body []byte) {
		asking.Go(func() {
			answer := detectAnswer{service: service, asked: time.Now()}
			answer.frames, answer.err = c.transport.attempt(ctx, c.config.Timeout, service, [][]byte{body})
			select {
			case answers <- answer:
			case <-ctx.Done():
			}
		})
	}

	noJob := lowerCase.format(ID{})
	timeout := connectTimeout + c.config.Timeout/2
	if len(c.config.Brokers) > 1 {
		timeout = connectTimeout + 4*c.config.Timeout // time for a pair to fail over
	}
	giveUp, again, graceOver := time.After(timeout), time.After(plainLag), (<-chan time.Time)(nil)
	gaps, repeating := backoff.Backoff{First: firstRepeat, Max: lastRepeat}, false
	var plainSince, confirming time.Time

	ask(ServiceStatus, noJob)
	for {
		select {
		case <-c.lifetime.Done():
			return nil, ErrClosed
		case <-giveUp:
			return nil, c.noTitanic("")
		case <-again:
			if repeating {
				ask(ServiceStatus, noJob)
			}
			if plainSince.IsZero() || !confirming.IsZero() {
				ask(ServiceReply, noJob)
			}
			repeating, again = true, time.After(gaps.Next())
		case <-graceOver:
			confirming = time.Now()
			ask(ServiceReply, noJob)
		case a := <-answers:
			status, _ := splitStatus(a.frames)
			switch {
			case errors.Is(a.err, mdpclient.ErrNoReply):
			case a.err != nil && c.lifetime.Err() != nil:
				return nil, ErrClosed
			case a.err != nil:
				return nil, a.err
			case a.service == mdp.MMIService:
				if status == mdp.MMIFound {
					graceOver, confirming = time.After(time.Until(plainSince.Add(graceIfPresent))), time.Time{}
				} else if mdpconn.SaysAbsent(status) {
					graceOver, confirming = time.After(time.Until(plainSince.Add(graceIfAbsent))), time.Time{}
				}
			case a.service == ServiceStatus:
				// Anything else is a broker's way to say that it has no such service.
				if status == StatusUnknown || status == StatusError && len(a.frames) == 3 {
					c.answered.Store(true)
					return extendedServer, nil
				}
			case plainSince.IsZero():
				c.answered.Store(true)
				plainSince, graceOver, giveUp = time.Now(), time.After(graceIfUnknown), time.After(graceIfPresent+timeout)
				gaps.Reset()
				repeating, again = true, time.After(firstRepeat)
				ask(mdp.MMIService, []byte(ServiceSubmit))
				ask(ServiceStatus, noJob)
			case !confirming.IsZero() && !a.asked.Before(confirming):
				c.config.Log.Debug("the server speaks plain 9/TSP")
				return &serverKind{found: time.Now()}, nil
			}
		}
	}
}

// askIfOffered is ask for a service that an older Titanic lacks. A broker says
// nothing to such a request, so after each silence it asks whether the server
// answers otherwise.
func (c *Client) askIfOffered(ctx context.Context, r request) ([][]byte, error) {
	probe := func(service string, frame []byte) string {
		frames, _ := c.transport.attempt(ctx, c.config.Timeout, service, [][]byte{frame}) // an error leaves no status
		status, _ := splitStatus(frames)
		return status
	}
	tooOld := fmt.Errorf("%w, with no %s; upgrade it", ErrOldServer, r.service)
	alive := true // after every silence so far
	r.beforeRetry = func() error {
		alive = alive && probe(ServiceStatus, lowerCase.format(ID{})) == StatusUnknown
		if alive && mdpconn.SaysAbsent(probe(mdp.MMIService, []byte(r.service))) {
			return tooOld
		}
		return nil
	}
	frames, err := c.ask(ctx, r)
	if alive && errors.Is(err, ErrNoTitanic) && len(c.config.Servers) == 0 {
		return nil, fmt.Errorf("the server answers %s but not %s: it is overloaded, or an older Titanic to upgrade: %w", ServiceStatus, r.service, err)
	}
	return frames, err
}
