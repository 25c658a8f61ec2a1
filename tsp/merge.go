package tsp

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
)

const (
	// maxFlights is how many submissions to one service are under way before
	// more wait to go together. With two, one travels while the other commits.
	maxFlights = 2
	// A larger job gains nothing from company.
	maxMergedJob   = 16 << 10
	maxMergedBytes = 256 << 10
	maxMergedJobs  = 1000
	maxShrink      = 8
	maxYields      = 4
)

// errGoAlone tells a caller that its batch was refused, perhaps for the sake of
// another job or of their number, and that nothing of it was stored.
var errGoAlone = errors.New("the batch was refused")

// merger gathers concurrent submits into batches. It has no timer: a job waits
// only while earlier ones are under way.
type merger struct {
	mu     sync.Mutex
	lines  map[string]*line // by service, while it has flights
	shrink int              // halvings of maxMergedBytes, to fit the server's limit
}

type line struct {
	flights int
	waiting []*rider // one for each blocked caller
}

// rider is a job that waits for a batch, or is in one.
type rider struct {
	body   []byte
	flight *flight // nil while it waits
	done   chan struct{}
	id     ID
	err    error
}

type flight struct {
	riders []*rider
	wanted int // riders whose callers are still there
	cancel context.CancelFunc
}

func (c *Client) submitMerged(ctx context.Context, service string, body []byte) (ID, error) {
	if err := ctx.Err(); err != nil {
		return ID{}, err
	}
	r := c.merger.join(service, body)
	if r == nil {
		defer c.takeOffNext(service)
		return c.submitAlone(ctx, service, Options{}, [][]byte{body})
	}
	select {
	case <-r.done:
	case <-ctx.Done():
		c.merger.abandon(service, r)
		return ID{}, ctx.Err()
	}
	if errors.Is(r.err, errGoAlone) {
		return c.submitAlone(ctx, service, Options{}, [][]byte{body})
	}
	return r.id, r.err
}

// join returns nil if the caller is to fly at once, by itself.
func (m *merger) join(service string, body []byte) *rider {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.lines[service]
	if l == nil {
		if m.lines == nil {
			m.lines = map[string]*line{}
		}
		l = new(line)
		m.lines[service] = l
	}
	if l.flights < maxFlights {
		l.flights++
		return nil
	}
	// The batch may outlive a caller that gives up and reuses its buffer.
	r := &rider{body: bytes.Clone(body), done: make(chan struct{})}
	l.waiting = append(l.waiting, r)
	return r
}

// abandon takes back a job that has not left, and stops a batch that nobody wants.
func (m *merger) abandon(service string, r *rider) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if f := r.flight; f != nil {
		if f.wanted--; f.wanted == 0 {
			f.cancel()
		}
	} else if l := m.lines[service]; l != nil {
		l.waiting = slices.DeleteFunc(l.waiting, func(other *rider) bool { return other == r })
	}
}

// takeOffNext gives the place of a flight that has ended to those who wait.
func (c *Client) takeOffNext(service string) {
	m := &c.merger
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.lines[service]
	if len(l.waiting) == 0 {
		if l.flights--; l.flights == 0 {
			delete(m.lines, service)
		}
		return
	}
	count, size := 1, len(l.waiting[0].body)
	for ; count < min(len(l.waiting), maxMergedJobs); count++ {
		if size += len(l.waiting[count].body); size > maxMergedBytes>>m.shrink {
			break
		}
	}
	ctx, cancel := context.WithCancel(c.life)
	f := &flight{riders: l.waiting[:count:count], wanted: count, cancel: cancel}
	l.waiting = l.waiting[count:]
	for _, r := range f.riders {
		r.flight = f
	}
	c.spawn(func() {
		defer cancel()
		c.fly(ctx, service, f.riders)
		m.awaitReturns(service)
		c.takeOffNext(service)
	})
}

// awaitReturns lets the callers who have just been answered run first. Those
// that submit in a loop then catch the next batch, not the one after it.
func (m *merger) awaitReturns(service string) {
	for yields, seen := 0, -1; yields < maxYields; yields++ {
		runtime.Gosched()
		m.mu.Lock()
		waiting := len(m.lines[service].waiting)
		m.mu.Unlock()
		if waiting == seen {
			return
		}
		seen = waiting
	}
}

func (c *Client) fly(ctx context.Context, service string, riders []*rider) {
	resent := false
	batch := request{service: ServiceBatch, beforeRetry: func() error {
		resent = true
		return nil
	}}
	for _, r := range riders {
		batch.body = append(batch.body, r.body)
	}
	ids, err := c.submitKeyed(ctx, batch, service, Options{})

	if refusal, ok := errors.AsType[*Error](err); ok && len(riders) > 1 {
		switch {
		case refusal.Code == CodeTooLarge:
			c.merger.mu.Lock()
			c.merger.shrink = min(c.merger.shrink+1, maxShrink)
			c.merger.mu.Unlock()
			err = errGoAlone
		case refusal.Code == CodeFull && !resent:
			// An earlier copy might yet be stored, and new keys would double it.
			err = errGoAlone
		}
	}
	// Those who still wait would each take as long to learn the same.
	if errors.Is(err, ErrNoBroker) || errors.Is(err, ErrNoTitanic) {
		riders = append(riders, c.merger.ground(service)...)
	}
	for i, r := range riders {
		if r.err = err; err == nil {
			r.id = ids[i]
		}
		close(r.done)
	}
}

// ground takes every waiting job out of the line.
func (m *merger) ground(service string) []*rider {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.lines[service]
	riders := l.waiting
	l.waiting = nil
	return riders
}
