package leaseholder

import (
	"context"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

const (
	// quickJob is how long a job runs before it costs a call.
	quickJob = 250 * time.Millisecond
	// shortWait is a renewal's wait while jobs start or report progress. With
	// quickJob it bounds how late a stop is heard.
	shortWait = 750 * time.Millisecond
	// longWait is a renewal's wait while nothing changes.
	longWait = wire.DefaultLease / 3
	// relistLost spaces the renewals that list a lost ticket, which are answered
	// at once. They tell the server that the job still runs, and hear of a cancel.
	relistLost = time.Second
)

func (h *Holder) renewLoop(ctx context.Context) {
	for pause := time.Duration(0); sleep(ctx, pause); {
		request, holdsAny := h.nextRenewal()
		if pause = quickJob; len(request.Holding) > 0 {
			pause = h.renew(ctx, request)
		} else if !holdsAny {
			select {
			case <-h.held:
			case <-ctx.Done():
			}
		}
	}
}

func (h *Holder) nextRenewal() (request wire.WorkRequest, holdsAny bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	if request.Wait = longWait; h.failing.Load() || now.Before(h.hurryUntil) {
		request.Wait = shortWait
	}
	for _, l := range h.leases {
		if l.hasNews() {
			request.Wait = shortWait
		}
		if l.due(now) {
			request.Holding = append(request.Holding, wire.Holding{Ticket: l.ticket, Progress: l.progress})
			l.renewed, l.progress = true, nil
		}
	}
	return request, len(h.leases) > 0
}

func (l *Lease) due(now time.Time) bool { return !l.interrupted() && !now.Before(l.listAt) }

// hasNews reports whether the lease needs a renewal sooner than longWait.
func (l *Lease) hasNews() bool {
	return !l.interrupted() && (!l.renewed || l.progress != nil || l.stop != "")
}

// renew makes one renewal, and returns the pause before the next.
func (h *Holder) renew(ctx context.Context, request wire.WorkRequest) time.Duration {
	began := time.Now()
	ctx, abandon := context.WithCancel(ctx)
	var watching sync.WaitGroup
	defer watching.Wait()
	defer abandon()
	if request.Wait == longWait {
		watching.Go(func() {
			h.awaitNews(ctx)
			abandon()
		})
	}
	stops, err := h.call(ctx, request, 0)
	if isRefusal(err) && !h.failing.Swap(true) {
		h.log.Warn("the server refuses to renew leases", "error", err)
	}
	if err != nil {
		h.restoreProgress(request.Holding)
	}
	if len(stops) > 0 {
		return quickJob - time.Since(began)
	}
	return shortWait - time.Since(began) // the server is away, or holds no more waiting calls
}

func (h *Holder) awaitNews(ctx context.Context) {
	for news := false; !news && sleep(ctx, quickJob); {
		h.mu.Lock()
		now := time.Now()
		news = now.Before(h.hurryUntil)
		for _, l := range h.leases {
			news = news || l.hasNews() && l.due(now)
		}
		h.mu.Unlock()
	}
}

// restoreProgress has the reports of a failed renewal sent again, unless there are newer ones.
func (h *Holder) restoreProgress(holding []wire.Holding) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, held := range holding {
		if l := h.leases[held.Ticket]; l != nil && l.progress == nil {
			l.progress = held.Progress
		}
	}
}
