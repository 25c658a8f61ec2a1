package leaseholder

import (
	"context"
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
	// News does not wait for a long renewal. That one is left to end by itself,
	// since the server would hold it all the same, and short ones go on beside it.
	var long <-chan struct{} // nil unless one is under way
	for pause := time.Duration(0); sleep(ctx, pause); {
		select {
		case <-long:
			long = nil
		default:
		}
		request, holdsAny := h.nextRenewal(long == nil)
		began := time.Now()
		switch {
		case request.Wait == longWait && len(request.Holding) > 0:
			done := make(chan struct{})
			go func() {
				defer close(done)
				h.renew(ctx, request)
			}()
			long = done
			h.awaitNews(done)
			pause = quickJob - time.Since(began)
		case len(request.Holding) > 0:
			h.renew(ctx, request)
			pause = shortWait - time.Since(began)
		case holdsAny:
			pause = quickJob
		default:
			pause = quickJob
			select {
			case <-h.held:
			case <-ctx.Done():
			}
		}
	}
	if long != nil {
		<-long
	}
}

func (h *Holder) nextRenewal(mayBeLong bool) (request wire.WorkRequest, holdsAny bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	if request.Wait = longWait; !mayBeLong || h.endedEarly.Load() || now.Before(h.hurryUntil) {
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

func (h *Holder) renew(ctx context.Context, request wire.WorkRequest) {
	began := time.Now()
	_, err := h.call(ctx, request, 0)
	h.endedEarly.Store(err != nil || time.Since(began) < request.Wait/2)
	if isRefusal(err) && !h.failing.Swap(true) {
		h.log.Warn("the server refuses to renew leases", "error", err)
	}
	if err != nil {
		h.restoreProgress(request.Holding)
	}
}

// awaitNews returns when done is closed, or another renewal is needed.
func (h *Holder) awaitNews(done <-chan struct{}) {
	for news := false; !news; {
		select {
		case <-done:
			return
		case <-time.After(quickJob):
		}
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
