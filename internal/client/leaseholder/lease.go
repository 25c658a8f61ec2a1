package leaseholder

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/titanic/titanic/internal/wire"
)

// lastCheckpointTime is how long a checkpoint may take once a shutdown has
// ended its context, which is just when a handler wants to save one.
const lastCheckpointTime = 2 * time.Second

// Lease is the hold on one attempt, from Hold until Finish or FinishSent. A nil
// Lease stands for a request that is no job: Progress and SaveCheckpoint take it.
type Lease struct {
	holder *Holder
	ticket wire.Ticket
	since  time.Time
	cancel context.CancelCauseFunc

	// The holder's mutex guards the rest.
	listAt   time.Time // no renewal lists it before this
	renewed  bool      // a renewal has listed it
	progress *string   // not yet sent
	stop     wire.StopReason
	finished bool
}

// Hold starts renewing a ticket. cancel may get ErrCancelled or ErrTimeLimit.
func (h *Holder) Hold(ticket wire.Ticket, cancel context.CancelCauseFunc) *Lease {
	now := time.Now()
	l := &Lease{holder: h, ticket: ticket, cancel: cancel, since: now, listAt: now.Add(quickJob)}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.leases[ticket] = l
	h.held.Send()
	return l
}

// HandBackAll finishes every lease with HandBack, for handlers that do not return.
func (h *Holder) HandBackAll() {
	h.mu.Lock()
	leases := slices.Collect(maps.Values(h.leases))
	h.mu.Unlock()
	for _, l := range leases {
		l.Finish(HandBack())
	}
}

func (h *Holder) applyStops(stops []wire.Stop) {
	for _, stop := range stops {
		h.mu.Lock()
		l := h.leases[stop.Ticket]
		news := l != nil && l.stop != stop.Reason && !l.interrupted()
		if news {
			l.stop = stop.Reason
		}
		if l != nil {
			l.listAt = time.Now().Add(relistLost)
		}
		h.mu.Unlock()
		switch cause := stopCause(stop.Reason); {
		case !news:
		case errors.Is(cause, ErrNoLease):
			h.log.Warn("the lease is lost; the job goes on here, since its reply may still count", "uuid", stop.Ticket.ID.String())
		default:
			l.cancel(cause)
			h.log.Info("stopping a job", "uuid", stop.Ticket.ID.String(), "reason", stop.Reason)
		}
	}
}

// stopCause takes a reason that it does not know for StopLost.
func stopCause(reason wire.StopReason) error {
	switch reason {
	case "":
		return nil
	case wire.StopCancelled:
		return ErrCancelled
	case wire.StopTimeLimit:
		return ErrTimeLimit
	default:
		return ErrNoLease
	}
}

func (l *Lease) interrupted() bool {
	return l.stop == wire.StopCancelled || l.stop == wire.StopTimeLimit
}

// Progress has text go with the next renewal, cut to wire.MaxProgress bytes.
func (l *Lease) Progress(text string) {
	if l == nil {
		return
	}
	text = strings.ToValidUTF8(text[:min(len(text), wire.MaxProgress)], "")
	l.holder.mu.Lock()
	defer l.holder.mu.Unlock()
	l.progress = &text
}

// CheckCheckpoint says why text cannot be a checkpoint, or returns nil.
func CheckCheckpoint(text string) error {
	if len(text) > wire.MaxCheckpoint {
		return fmt.Errorf("the checkpoint is too long; use at most %d bytes", wire.MaxCheckpoint)
	}
	if !utf8.ValidString(text) {
		return errors.New("the checkpoint is not UTF-8 text; encode it, for instance in base64")
	}
	return nil
}

// SaveCheckpoint returns once the server has synced text, or has said that the
// ticket is no longer current, or ctx has ended. After ErrShutdown it tries for
// a little longer.
func (l *Lease) SaveCheckpoint(ctx context.Context, text string) error {
	if err := CheckCheckpoint(text); err != nil {
		return err
	}
	if l == nil {
		return ErrNoLease
	}
	h := l.holder
	d := &delivery{checkpoint: &wire.Holding{Ticket: l.ticket, Checkpoint: &text}, size: int64(len(text)), saved: make(chan error, 1)}
	h.mu.Lock()
	err := stopCause(l.stop)
	if l.finished {
		err = ErrNoLease
	} else if err == nil {
		h.enqueue(d)
	}
	h.mu.Unlock()
	if err != nil {
		return err
	}
	select {
	case err := <-d.saved:
		return err
	case <-ctx.Done():
	}
	if errors.Is(context.Cause(ctx), ErrShutdown) {
		select {
		case err := <-d.saved:
			return err
		case <-time.After(lastCheckpointTime):
		}
	}
	h.withdraw(d)
	return context.Cause(ctx)
}

// Finish ends the lease and hands in its outcome, of which it keeps a copy.
// Only the first call of Finish or FinishSent counts.
func (l *Lease) Finish(outcome wire.Outcome) { l.finish(outcome, false) }

// FinishSent is Finish for an outcome that has also gone to the server by a way
// that has no acknowledgement. That of a quick job is only kept for ConnectionLost.
func (l *Lease) FinishSent(outcome wire.Outcome) { l.finish(outcome, true) }

func (l *Lease) finish(outcome wire.Outcome, sent bool) {
	h, now := l.holder, time.Now()
	h.mu.Lock()
	defer h.mu.Unlock()
	if l.finished {
		return
	}
	l.finished, outcome.Ticket = true, l.ticket
	if h.leases[l.ticket] == l {
		delete(h.leases, l.ticket)
	}
	switch {
	case sent && (l.stop == wire.StopCancelled || l.stop != "" && outcome.Kind != wire.OutcomeReply):
		// It only told the server that the handler has ended.
	case sent && now.Sub(l.since) < quickJob:
		h.remember(outcome, now)
	default:
		d := newDelivery(outcome)
		d.sent = sent
		h.enqueue(d)
	}
}
