package postgres

import (
	"context"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
)

// audience is the most that any server wants to hear. renewSQL computes these numbers.
type audience int

const (
	nobody   audience = iota
	servers           // Ready and Ended
	watchers          // Changed as well
)

// outbox holds the news for other servers.
//
// It is sent after the commit, not in it, because NOTIFY holds one lock for the
// whole cluster until its transaction is synced: all commits would take turns.
// News that dies with its server is made up for by the polls and by the Missed
// that follows the eviction.
type outbox struct {
	wake     signal
	mu       sync.Mutex
	audience audience
	withheld bool // news has been dropped that a larger audience would want
	news     news
}

func (o *outbox) post(n *news) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.news.hello = o.news.hello || n.hello
	o.withheld = o.withheld || o.audience < watchers && (n.size() > 0 || n.missed)
	if o.audience >= servers {
		for service := range n.ready {
			o.news.addReady(service)
		}
		o.news.ended = append(o.news.ended, n.ended...)
		o.news.missed = o.news.missed || n.missed
	}
	if o.audience >= watchers {
		o.news.changed = append(o.news.changed, n.changed...)
	}
	if o.news.size() > maxBacklog {
		o.news = news{missed: true, hello: o.news.hello}
	}
	if !o.news.isEmpty() {
		o.wake.send()
	}
}

// setAudience tells newcomers that they have missed something, if they may
// have: they were listening for a moment before we knew.
func (o *outbox) setAudience(now audience) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if now > o.audience && o.withheld {
		o.news.missed, o.withheld = true, false
		o.wake.send()
	}
	o.audience = now
}

func (o *outbox) take() (n news) {
	o.mu.Lock()
	defer o.mu.Unlock()
	n, o.news = o.news, news{}
	return n
}

// announce tells all servers, this one first.
func (s *Store) announce(n *news) {
	if !n.isEmpty() {
		s.listeners.hear(n)
		s.outbox.post(n)
	}
}

// receive takes a notification from the lifeline.
func (s *Store) receive(se *session, payload string) {
	sender, n := parseNews(payload)
	se.greeted = se.greeted || n.hello
	if sender != s.id {
		s.listeners.hear(n)
	}
}

func (s *Store) runOutbox(ctx context.Context) {
	const gather = time.Millisecond // under load, commits share a notification
	for s.outbox.wake.wait(ctx) {
		pause := gather
		if err := s.call(func(se *session) error { return s.publish(ctx, se) }); err != nil {
			s.complain(ctx, "notifying other servers", err)
			s.outbox.wake.send()
			pause = s.timing.beat
		}
		sleep(ctx, pause)
	}
}

func (s *Store) publish(ctx context.Context, se *session) error {
	n := s.outbox.take()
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
