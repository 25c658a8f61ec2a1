package dispatcher

import (
	"context"
	"time"

	"github.com/titanic/titanic/store"
)

// Only a claim shows that a ready service has no jobs left, and a service with no
// workers makes none. So after jobs have ended, a scan of the store's services
// settles which of those are still ready.

const (
	// After such a scan there is a pause of scanPause, or of scanPauseFactor times its length.
	scanPause       = 500 * time.Millisecond
	scanPauseFactor = 10
)

func (d *Dispatcher) runScans(ctx context.Context) {
	jobsEnded := d.jobsEnded // nil during a pause
	var pause <-chan time.Time
	for {
		select {
		case <-d.rescan:
			d.scan(ctx, true)
		case <-jobsEnded:
			began := time.Now()
			d.scan(ctx, false)
			jobsEnded, pause = nil, time.After(max(scanPause, scanPauseFactor*time.Since(began)))
		case <-pause:
			jobsEnded = d.jobsEnded
		case <-ctx.Done():
			return
		}
	}
}

// scan reads the store's services if one is in doubt, or if events were missed.
func (d *Dispatcher) scan(ctx context.Context, missed bool) {
	var doubts bool
	err := d.loop.Do(ctx, func() {
		if doubts = d.machine.doubt(); doubts {
			d.mu.Lock()
			defer d.mu.Unlock()
			d.announced = map[string]bool{} // A job that the scan is too early for must be heard of.
		}
	})
	if err != nil || !doubts && !missed {
		return
	}
	services, err := d.store.Services(ctx)
	d.post(func() {
		if err != nil {
			d.warn("cannot list the services; will try again", err)
			d.loop.After(retryAfter, d.rescan.Send)
			return
		}
		d.machine.scanned(services, missed)
	})
}

// doubt marks the services that are ready but claim nothing, and reports whether there are any.
func (m *machine) doubt() (some bool) {
	for _, s := range m.services {
		s.doubted = s.ready && !s.hasClaims()
		some = some || s.doubted
	}
	return some
}

// scanned takes in the store's services, as read after doubt.
func (m *machine) scanned(stored []store.Service, missed bool) {
	for i := range stored {
		switch s := m.services[stored[i].Name]; {
		case stored[i].Counts.Pending == 0:
		case missed:
			m.ready(stored[i].Name)
		case s != nil:
			s.doubted = false
		}
	}
	for _, s := range m.services {
		if s.doubted && !s.hasClaims() {
			if s.ready = false; !s.rateLimiter.used {
				s.idleAt = m.env.now() - idleLinger // It has had no attempt, so nothing was learnt.
			}
			m.markDirty(s)
		}
		s.doubted = false
	}
}
