package store

import (
	"slices"

	"github.com/google/uuid"
)

// publish makes a synced transaction known: to readers, in memory and to listeners.
func (b *Bolt) publish(t *txn) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.fault != nil {
		b.log.Info("the disk takes writes again")
	}
	b.txID, b.head, b.total, b.nextDue, b.fault = t.id, t.head, t.total, t.nextDue, nil
	b.hasTasks = t.hasTasks
	b.freeListSaved = !b.db.NoFreelistSync
	b.measure()
	for service, changed := range t.services {
		if changed.Total() > 0 {
			b.services[service] = *changed
		} else {
			delete(b.services, service)
		}
	}
	for service, paused := range t.pauses {
		if paused {
			b.paused[service] = true
		} else {
			delete(b.paused, service)
		}
	}
	for _, written := range t.persisted {
		written.claim.persisted = written.claim.Attempt == written.attempt
	}
	for q, at := range t.groups {
		b.claims.turnStored(q, at)
	}
	for id, keepsPlace := range t.unclaimed {
		c := b.claims.byID[id]
		if c == nil {
			continue
		}
		service := c.key.service
		limited := b.claims.limited[service] || !c.owned()
		b.claims.remove(id, keepsPlace)
		// Only a Claim that meets no others can tell that a queue lacks jobs, so ask for one.
		// And this claim may have held others back under a limit.
		if (b.claims.running[service] == 0 || limited) && b.services[service].Pending > 0 {
			t.ready[service] = struct{}{}
		}
	}
	for _, at := range t.woken {
		b.claims.rewind(at)
	}
	for service := range t.services {
		if b.services[service].Pending == 0 {
			delete(b.claims.rotations, service)
		}
	}
	b.waking = nil
	clear(b.reserved)
	if t.repaired {
		b.claims.rewindAll()
	}
	b.wakeReaders()
	b.notify(t.events)
}

// wakeReaders ends the wait of reads that met an unsynced commit. The caller holds mu.
func (b *Bolt) wakeReaders() {
	if b.synced != nil {
		close(b.synced)
		b.synced = nil
	}
}

// events are what listeners are told.
type events struct {
	ready     map[string]struct{}
	ended     []uuid.UUID
	cancelled []uuid.UUID
	changes   []Change
	unwatched bool // nobody wanted changes when the transaction began
}

// notify calls the listeners. The caller holds mu, which puts the calls in order.
func (b *Bolt) notify(e events) {
	for _, l := range b.listeners {
		if l.Changed != nil && len(e.changes) > 0 {
			l.Changed(e.changes)
		}
		if l.Changed != nil && e.unwatched && l.Missed != nil {
			l.Missed()
		}
		if l.Cancelled != nil && len(e.cancelled) > 0 {
			l.Cancelled(e.cancelled)
		}
		if l.Ended != nil && len(e.ended) > 0 {
			l.Ended(e.ended)
		}
		for service := range e.ready {
			if l.Ready != nil && !b.paused[service] {
				l.Ready(service)
			}
		}
	}
}

// Listen implements Store.
func (b *Bolt) Listen(listener Listener) (stop func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setListeners(append(b.listeners, &listener))
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.setListeners(slices.DeleteFunc(b.listeners, func(l *Listener) bool { return l == &listener }))
	}
}

func (b *Bolt) setListeners(listeners []*Listener) {
	b.listeners = listeners
	b.watched.Store(slices.ContainsFunc(listeners, func(l *Listener) bool { return l.Changed != nil }))
}
