package tsp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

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
	// A probe may go to a dead registration, so more follow at these intervals.
	firstProbeGap = 250 * time.Millisecond
	lastProbeGap  = time.Second
)

// dialect is what was found out about the server.
type dialect struct {
	extended bool
	found    time.Time
	spelling atomic.Pointer[spelling] // of a plain server, once it has issued a UUID
}

var extendedDialect = &dialect{extended: true}

// spellings lists the ways in which the server may know a UUID.
func (d *dialect) spellings() []spelling {
	if d.extended {
		return allSpellings[:1]
	}
	if known := d.spelling.Load(); known != nil {
		return []spelling{*known}
	}
	return allSpellings
}

// detector has all calls share one detection.
type detector struct {
	known atomic.Pointer[dialect]

	mu      sync.Mutex
	current *detection
}

type detection struct {
	done    chan struct{}
	dialect *dialect
	err     error
}

// forget follows a silence, after which another server may be there.
func (d *detector) forget() { d.known.Store(nil) }

func (c *Client) dialect(ctx context.Context) (*dialect, error) {
	if len(c.config.Servers) > 0 {
		return extendedDialect, nil
	}
	d := c.dialects.known.Load()
	if d == nil {
		return c.redetect(ctx)
	}
	if !d.extended && time.Since(d.found) > recheckPlain {
		c.startDetection()
	}
	return d, nil
}

func (c *Client) needExtensions(ctx context.Context, to string) error {
	d, err := c.dialect(ctx)
	if err == nil && !d.extended && time.Since(d.found) > recheckToRefuse {
		d, err = c.redetect(ctx)
	}
	if err == nil && !d.extended {
		err = fmt.Errorf("cannot %s: %w; do without, or run titanic serve in its place", to, ErrNoExtensions)
	}
	return err
}

func (c *Client) startDetection() *detection {
	d := &c.dialects
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.current == nil {
		run := &detection{done: make(chan struct{})}
		d.current = run
		c.spawn(func() {
			run.dialect, run.err = c.detect()
			d.mu.Lock()
			defer d.mu.Unlock()
			d.known.Store(run.dialect)
			d.current = nil
			close(run.done)
		})
	}
	return d.current
}

func (c *Client) redetect(ctx context.Context) (*dialect, error) {
	start, run := time.Now(), c.startDetection()
	select {
	case <-run.done:
		return run.dialect, run.err
	case <-ctx.Done():
	}
	if !errors.Is(ctx.Err(), context.DeadlineExceeded) {
		return nil, ctx.Err()
	}
	// A deadline should not hide its cause.
	trouble := c.transport.Check()
	if trouble == nil && !c.answered.Load() && time.Since(start) > graceIfUnknown {
		trouble = noTitanic("")
	}
	if trouble == nil {
		return nil, ctx.Err()
	}
	return nil, fmt.Errorf("%w: %w", ctx.Err(), trouble)
}

// prober asks questions that change nothing, and so may stay queued at a broker.
type prober struct {
	client  *Client
	ctx     context.Context
	answers chan probeAnswer
	asking  sync.WaitGroup
}

type probeAnswer struct {
	service string
	asked   time.Time
	frames  [][]byte
	err     error
}

func (p *prober) ask(service string, body []byte) {
	p.asking.Go(func() {
		answer := probeAnswer{service: service, asked: time.Now()}
		answer.frames, answer.err = p.client.transport.attempt(p.ctx, p.client.config.Timeout, service, [][]byte{body})
		select {
		case p.answers <- answer:
		case <-p.ctx.Done():
		}
	})
}

// detect asks about a job that does not exist. An answer from titanic.status
// proves the extensions. A server is plain if titanic.reply answers before and
// after a grace in which titanic.status does not. Brokers' 8/MMI errs both ways,
// so it only sets the length of that grace.
func (c *Client) detect() (*dialect, error) {
	ctx, cancel := context.WithCancel(c.life)
	p := &prober{client: c, ctx: ctx, answers: make(chan probeAnswer)}
	defer p.asking.Wait()
	defer cancel()

	noJob := lowerCase.spell(ID{})
	patience := connectTimeout + c.config.Timeout/2
	if len(c.config.Brokers) > 1 {
		patience = connectTimeout + 4*c.config.Timeout // time for a pair to fail over
	}
	giveUp, again, graceOver := time.After(patience), time.After(plainLag), (<-chan time.Time)(nil)
	var gap time.Duration
	var plainSince, confirming time.Time

	p.ask(ServiceStatus, noJob)
	for {
		select {
		case <-c.life.Done():
			return nil, ErrClosed
		case <-giveUp:
			return nil, noTitanic("")
		case <-again:
			if gap > 0 {
				p.ask(ServiceStatus, noJob)
			}
			if plainSince.IsZero() || !confirming.IsZero() {
				p.ask(ServiceReply, noJob)
			}
			gap = cmp.Or(min(2*gap, lastProbeGap), firstProbeGap)
			again = time.After(gap)
		case <-graceOver:
			confirming = time.Now()
			p.ask(ServiceReply, noJob)
		case a := <-p.answers:
			status, _ := splitStatus(a.frames)
			switch {
			case errors.Is(a.err, mdpclient.ErrNoReply):
			case a.err != nil && c.life.Err() != nil:
				return nil, ErrClosed
			case a.err != nil:
				return nil, a.err
			case a.service == mdp.MMIService:
				if grace, ok := map[string]time.Duration{mdp.MMIFound: graceIfPresent, mdp.MMINotFound: graceIfAbsent}[status]; ok {
					graceOver, confirming = time.After(time.Until(plainSince.Add(grace))), time.Time{}
				}
			case a.service == ServiceStatus:
				// Anything else is a broker's way to say that it has no such service.
				if status == StatusUnknown || status == StatusError && len(a.frames) == 3 {
					c.answered.Store(true)
					return extendedDialect, nil
				}
			case plainSince.IsZero():
				c.answered.Store(true)
				plainSince, graceOver, giveUp = time.Now(), time.After(graceIfUnknown), time.After(graceIfPresent+patience)
				gap, again = firstProbeGap/2, time.After(firstProbeGap)
				p.ask(mdp.MMIService, []byte(ServiceSubmit))
				p.ask(ServiceStatus, noJob)
			case !confirming.IsZero() && !a.asked.Before(confirming):
				c.config.Log.Debug("the server speaks plain 9/TSP")
				return &dialect{found: time.Now()}, nil
			}
		}
	}
}
