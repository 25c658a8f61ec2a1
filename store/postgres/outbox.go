package postgres

import (
	"context"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/transport/wake"
)

// interest says which events a server wants. renewSQL computes these numbers.
type interest int

const (
	wantsNothing interest = iota
	wantsWakeups          // Ready, Ended and Cancelled
	wantsChanges          // Changed as well
)

// outbox holds the events for other servers.
//
// They are sent after the commit, not in it, because NOTIFY holds one lock for the
// whole cluster until its transaction is synced: all commits would take turns.
// The polls, and the Missed that follows an eviction, make up for events that die
// with their server.
type outbox struct {
	wake     wake.Signal
	mu       sync.Mutex
	interest interest
	withheld bool // events were dropped that a greater interest would want
	pending  events
}

func (o *outbox) post(n *events) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.pending.renewNow = o.pending.renewNow || n.renewNow
	o.withheld = o.withheld || o.interest < wantsChanges && (n.size() > 0 || n.missed)
	if o.interest >= wantsWakeups {
		for service := range n.ready {
			o.pending.addReady(service)
		}
		o.pending.ended = append(o.pending.ended, n.ended...)
		o.pending.cancelled = append(o.pending.cancelled, n.cancelled...)
		o.pending.missed = o.pending.missed || n.missed
	}
	if o.interest >= wantsChanges {
		o.pending.changed = append(o.pending.changed, n.changed...)
	}
	if o.pending.size() > maxPendingEvents {
		o.pending = events{missed: true, renewNow: o.pending.renewNow}
	}
	if !o.pending.isEmpty() {
		o.wake.Send()
	}
}

// setInterest tells newcomers that they have missed something, if they may
// have: they were listening for a moment before we knew.
func (o *outbox) setInterest(now interest) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if now > o.interest && o.withheld {
		o.pending.missed, o.withheld = true, false
		o.wake.Send()
	}
	o.interest = now
}

// announce gives events to all servers, this one first.
func (s *Store) announce(n *events) {
	if !n.isEmpty() {
		s.listeners.deliver(n)
		s.outbox.post(n)
	}
}

// onNotification takes the events that arrive on leaseConn.
func (s *Store) onNotification(se *session, payload string) {
	if payload == inboxPayload {
		s.inboxWanted.Send()
		return
	}
	sender, n := parseEvents(payload)
	se.renewNow = se.renewNow || n.renewNow
	if sender != s.id {
		s.listeners.deliver(n)
	}
}

func (s *Store) runOutbox(ctx context.Context) {
	const gather = time.Millisecond // under load, commits share a notification
	for receive(ctx, s.outbox.wake) {
		pause := gather
		if err := s.call(func(se *session) error { return s.publish(ctx, se) }); err != nil {
			s.logFailure(ctx, "notifying other servers", err)
			s.outbox.wake.Send()
			pause = s.timing.interval
		}
		sleep(ctx, pause)
	}
}

func (s *Store) publish(ctx context.Context, se *session) error {
	s.outbox.mu.Lock()
	n := s.outbox.pending
	s.outbox.pending = events{}
	s.outbox.mu.Unlock()
	if n.isEmpty() {
		return nil
	}
	err := se.withConn(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, `SELECT count(pg_notify('`+channel+`', payload)) FROM unnest($1::text[]) payload`, n.payloads(s.id))
		return err
	})
	if err != nil {
		s.outbox.post(&n)
	}
	return err
}
