package postgres

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/transport/wake"
	"github.com/titanic/titanic/store"
)

// listeners holds the functions that Listen was given on this server.
type listeners struct {
	wake        wake.Signal // there are changed jobs to read
	maybeMissed atomic.Bool // something may have happened that was not announced

	mu       sync.Mutex // held during calls, so that none follows a stop
	all      []*store.Listener
	reminded map[string]bool      // services announced as ready since their last Claim
	changed  map[uuid.UUID]string // jobs to read, with their services
}

// Listen reports all servers' changes. When it adds the first Changed, other
// servers take a moment to learn of it, and cause a Missed if that lost anything.
func (s *Store) Listen(listener store.Listener) (stop func()) {
	set := func(listening bool) {
		l := &s.listeners
		l.mu.Lock()
		if l.all = slices.DeleteFunc(l.all, func(other *store.Listener) bool { return other == &listener }); listening {
			l.all = append(l.all, &listener)
		}
		l.mu.Unlock()
		if listener.Changed != nil {
			s.outbox.post(&events{renewNow: true}) // which comes back, and has our row updated
		}
	}
	set(true)
	return func() { set(false) }
}

func (l *listeners) watching() bool {
	return slices.ContainsFunc(l.all, func(listener *store.Listener) bool { return listener.Changed != nil })
}

// interest is what this server wants to be sent.
func (l *listeners) interest() interest {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.watching() {
		return wantsChanges
	}
	return wantsWakeups
}

func (l *listeners) deliver(n *events) {
	l.mu.Lock()
	defer l.mu.Unlock()
	missed := n.missed
	if len(n.changed) > 0 && l.watching() {
		for _, job := range n.changed {
			l.changed[job.id] = job.service
		}
		if len(l.changed) > maxPendingEvents {
			l.changed, missed = map[uuid.UUID]string{}, true
		}
		l.wake.Send()
	}
	for service := range n.ready {
		l.callReady(service)
	}
	for _, listener := range l.all {
		if listener.Cancelled != nil && len(n.cancelled) > 0 {
			listener.Cancelled(n.cancelled)
		}
		if listener.Ended != nil && len(n.ended) > 0 {
			listener.Ended(n.ended)
		}
		if listener.Missed != nil && missed {
			listener.Missed()
		}
	}
}

func (l *listeners) callReady(service string) {
	for _, listener := range l.all {
		if listener.Ready != nil {
			listener.Ready(service)
		}
	}
}

// remind calls Ready for the services that have jobs to claim, but only once
// between claims: a service that has no workers stays quiet.
func (l *listeners) remind(waiting [][]byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	reminded := make(map[string]bool, len(waiting))
	for _, name := range waiting {
		service := string(name)
		if reminded[service] = true; !l.reminded[service] {
			l.callReady(service)
		}
	}
	l.reminded = reminded
}

func (l *listeners) resetReminder(service string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.reminded, service)
}

// runChanges is the only caller of Changed. It reads jobs after their
// events, one query after another, so it never gives an older state after a newer.
func (s *Store) runChanges(ctx context.Context) {
	const perQuery = 1000
	l := &s.listeners
	for receive(ctx, l.wake) {
		l.mu.Lock()
		changed := l.changed
		l.changed = map[uuid.UUID]string{}
		l.mu.Unlock()
		for ids := range slices.Chunk(slices.Collect(maps.Keys(changed)), perQuery) {
			changes, err := s.readChanges(ctx, ids, changed)
			if err != nil {
				l.maybeMissed.Store(true)
				break
			}
			l.mu.Lock()
			for _, listener := range l.all {
				if listener.Changed != nil {
					listener.Changed(changes)
				}
			}
			l.mu.Unlock()
		}
	}
}

func (s *Store) readChanges(ctx context.Context, ids []uuid.UUID, services map[uuid.UUID]string) (changes []store.Change, err error) {
	err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (sawEnd bool, _ error) {
		found := make(map[uuid.UUID]bool, len(ids))
		rows, _ := conn.Query(ctx, `SELECT `+jobColumns+` FROM titanic.jobs j WHERE id = ANY ($1::uuid[])`, pgIDs(ids...))
		err := jobFields.eachJob(func(r *row) {
			found[r.ID], sawEnd = true, sawEnd || r.State.Final()
			changes = append(changes, store.Change{Job: r.Job})
		})(rows)
		for _, id := range ids {
			if !found[id] {
				changes = append(changes, store.Change{Job: store.Job{ID: id, Service: services[id]}, Closed: true})
			}
		}
		return sawEnd || len(found) < len(ids), err
	})
	return changes, err
}
