package leaseholder

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

const (
	// batchBytes bounds a call, unless it has only one delivery.
	batchBytes = 256 << 10
	// entryBytes is counted for each delivery and each frame, besides its data.
	entryBytes = 64

	// Past either bound the oldest outcome is dropped, and its job runs again.
	maxQueued      = 20_000
	maxQueuedBytes = 256 << 20

	// The last outcomes of quick jobs are kept for ConnectionLost, if they are small.
	// The age covers the time that a silent broker takes to be noticed.
	maxRecent      = 1024
	maxRecentBytes = 4 << 10
	maxRecentAge   = 15 * time.Second

	// maxUnanswered is how often a large call is tried while small ones succeed.
	// A broker hangs up on a message that is far over its limit.
	maxUnanswered = 3
)

// delivery is a checkpoint or an outcome on its way to the server.
type delivery struct {
	checkpoint *wire.Holding
	saved      chan error // hears how a checkpoint ended

	outcome wire.Outcome
	sent    bool      // the server may have it already
	kept    time.Time // when a quick job ended; Flush does not wait for those

	size       int64
	alone      bool // it was in a call that was refused
	unanswered int
}

// outbox is the part of a Holder that keeps deliveries.
type outbox struct {
	queue       []*delivery
	queuedBytes int64
	sending     []*delivery

	recent     [maxRecent]*delivery // a ring
	nextRecent int
}

func outcomeSize(o wire.Outcome) int64 {
	return mdp.Size(o.Reply) + int64(len(o.Reason)) + entryBytes*int64(len(o.Reply))
}

func newDelivery(outcome wire.Outcome) *delivery {
	outcome.Reply = slices.Clone(outcome.Reply)
	for i, frame := range outcome.Reply {
		outcome.Reply[i] = bytes.Clone(frame)
	}
	return &delivery{outcome: outcome, size: outcomeSize(outcome)}
}

// enqueue needs the mutex.
func (h *Holder) enqueue(d *delivery) {
	h.queue = append(h.queue, d)
	h.queuedBytes += d.size
	h.queued.Send()
	for len(h.queue) > maxQueued || h.queuedBytes > maxQueuedBytes {
		i := slices.IndexFunc(h.queue, func(old *delivery) bool { return old.checkpoint == nil && old != d })
		if i < 0 {
			return
		}
		if old := h.remove(i); !old.sent {
			h.log.Warn("too many outcomes wait for the server; dropped one, and its job will run again", "uuid", old.outcome.Ticket.ID.String())
		}
	}
}

func (o *outbox) remove(i int) *delivery {
	d := o.queue[i]
	o.queue = slices.Delete(o.queue, i, i+1)
	o.queuedBytes -= d.size
	return d
}

func (h *Holder) withdraw(d *delivery) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if i := slices.Index(h.queue, d); i >= 0 {
		h.remove(i)
	}
}

func (o *outbox) remember(outcome wire.Outcome, now time.Time) {
	if outcomeSize(outcome) <= maxRecentBytes {
		d := newDelivery(outcome)
		d.sent, d.kept = true, now
		o.recent[o.nextRecent], o.nextRecent = d, (o.nextRecent+1)%maxRecent
	}
}

// HandBack returns a job that was never held, with no attempt spent.
func (h *Holder) HandBack(ticket wire.Ticket) {
	outcome := HandBack()
	outcome.Ticket = ticket
	h.mu.Lock()
	defer h.mu.Unlock()
	h.enqueue(newDelivery(outcome))
}

// Queued counts the outcomes and checkpoints that wait for a call.
func (h *Holder) Queued() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.queue)
}

// ConnectionLost follows the end of a connection by which jobs came. The server
// may have died before it stored the last outcomes of quick jobs, so they are
// handed in. Or it lives, and keeps the jobs held only if they are renewed soon.
func (h *Holder) ConnectionLost() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.hurryUntil = time.Now().Add(wire.DefaultLease)
	for _, d := range h.recent {
		if d != nil && time.Since(d.kept) < maxRecentAge {
			h.enqueue(d)
		}
	}
	clear(h.recent[:])
}

// Flush waits until the server has acknowledged every outcome, or ctx ends. It
// logs the jobs whose outcomes are then in doubt.
func (h *Holder) Flush(ctx context.Context) {
	for len(h.unacknowledged()) > 0 {
		if !sleep(ctx, 10*time.Millisecond) {
			for _, id := range h.unacknowledged() {
				h.log.Warn("the server has not acknowledged an outcome; the job may run again", "uuid", id.String())
			}
			return
		}
	}
}

func (h *Holder) unacknowledged() (jobs []wire.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, d := range slices.Concat(h.sending, h.queue) {
		if d.checkpoint == nil && d.kept.IsZero() {
			jobs = append(jobs, d.outcome.Ticket.ID)
		}
	}
	return jobs
}

func (h *Holder) deliverLoop(ctx context.Context) {
	pauses := backoff.Backoff{First: 50 * time.Millisecond, Max: time.Second}
	var again []*delivery
	for ctx.Err() == nil {
		batch := h.nextBatch(again)
		if again = nil; len(batch) == 0 {
			select {
			case <-h.queued:
			case <-ctx.Done():
			}
		} else if again = h.deliver(ctx, batch); len(again) > 0 {
			sleep(ctx, pauses.NextJittered())
		} else {
			pauses.Reset()
		}
	}
}

// nextBatch puts again back at the head of the queue, and takes one call's worth.
func (h *Holder) nextBatch(again []*delivery) []*delivery {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.queue = slices.Insert(h.queue, 0, again...)
	for _, d := range again {
		h.queuedBytes += d.size
	}
	h.sending = nil
	var size int64
	for i, d := range h.queue {
		if size += d.size + entryBytes; i > 0 && (size > batchBytes || d.alone || h.queue[0].alone) {
			break
		}
		h.sending = append(h.sending, d)
		h.queuedBytes -= d.size
	}
	h.queue = slices.Delete(h.queue, 0, len(h.sending))
	return h.sending
}

// deliver makes one call, and returns what must be sent again.
func (h *Holder) deliver(ctx context.Context, batch []*delivery) (again []*delivery) {
	var request wire.WorkRequest
	for _, d := range batch {
		if d.checkpoint != nil {
			request.Holding = append(request.Holding, *d.checkpoint)
		} else {
			request.Outcomes = append(request.Outcomes, d.outcome)
		}
	}
	first := batch[0]
	stops, err := h.call(ctx, request, first.size)
	switch {
	case err == nil:
		reasons := map[wire.Ticket]wire.StopReason{}
		for _, stop := range stops {
			reasons[stop.Ticket] = stop.Reason
		}
		for _, d := range batch {
			if d.checkpoint != nil {
				d.saved <- stopCause(reasons[d.checkpoint.Ticket])
			}
		}
		return nil
	case isRefusal(err) && len(batch) > 1:
		for _, d := range batch {
			d.alone = true
		}
	case isRefusal(err):
		return h.giveUp(first, err)
	case first.size > batchBytes && ctx.Err() == nil:
		if _, small := h.call(ctx, wire.WorkRequest{}, 0); small == nil {
			if first.unanswered++; first.unanswered == maxUnanswered {
				return h.giveUp(first, err)
			}
		}
	}
	return batch
}

// giveUp returns what to send in place of a delivery that cannot be made.
func (h *Holder) giveUp(d *delivery, cause error) (instead []*delivery) {
	ticket := d.outcome.Ticket
	switch {
	case d.checkpoint != nil:
		d.saved <- fmt.Errorf("the server refused the checkpoint: %w", cause)
	case d.sent:
		h.log.Debug("cannot repeat an outcome", "uuid", ticket.ID.String(), "error", cause)
	default:
		h.log.Warn("cannot hand in an outcome; the job will run again", "uuid", ticket.ID.String(), "error", cause)
		if d.outcome.Kind == wire.OutcomeReply {
			return []*delivery{newDelivery(wire.Outcome{Ticket: ticket, Kind: wire.OutcomeRetry, Reason: "the worker could not hand in its reply: " + cause.Error()})}
		}
	}
	return nil
}
