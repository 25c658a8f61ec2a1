package store

import (
	"bytes"

	"github.com/titanic/titanic/internal/storage"
)

// linksAreSound checks that a job has its edges and counts them right, and that its group has a turn.
func (a *audit) linksAreSound(r *record) bool {
	if q := r.queueKey().queue(); q.group != "" {
		if _, err := a.storedTurn(q); err != nil {
			return false
		}
	}
	if r.Parents == 0 {
		return true
	}
	edges, err := a.edges(&r.Job)
	counted := storage.WithParents(r.Job, edges, r.CreatedAt)
	return err == nil && counted.Parents == r.Parents &&
		(r.State == Done || counted.Awaited == r.Awaited && counted.FailedParents == r.FailedParents)
}

// edge checks that an edge is up to date and has a child, or that a task will see to it.
func (a *audit) edge(key, value []byte) bool {
	e, end, ok := openEdge(key, value)
	if _, closed := a.released[e.child]; !ok || !a.exists(e.child) {
		return ok && closed
	}
	_, telling := a.told[e.parent]
	return telling || a.presentEnd(e.parent, end, nil) == end
}

// linked checks an entry that a task removes after its job.
func (a *audit) linked(in table) func(key, value []byte) bool {
	return func(key, value []byte) bool {
		id := (&decoder{rest: key}).id()
		_, closed := a.released[id]
		return sealedIn(in)(key, value) && (closed || a.exists(id))
	}
}

func (a *audit) groupEntry(key, value []byte) bool {
	q, seq, ok := decodeGroupKey(key)
	if !ok || seq != turnSlot {
		return a.entryIn(groupsTable)(key, value)
	}
	at, err := a.storedTurn(q)
	key = appendTurnKey(nil, q.service, q.priority, at)
	group, _ := unseal(turnsTable, key, a.find(turnsTable, key))
	return err == nil && bytes.Equal(group, []byte(q.group)) && a.hasJobs(q)
}

func (a *audit) turnEntry(key, value []byte) bool {
	q, at, ok := openTurn(key, value)
	stored, err := a.storedTurn(q)
	return ok && err == nil && stored == at
}
