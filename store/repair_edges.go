package store

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// rebuildEdges makes the edges anew from the children's lists of parents, and does
// the work of all tasks but what that sets off. The indexes must be sound.
//
// Only an edge knows how a closed parent ended. If that is lost, and no reply was
// kept, the parent counts as closed unfinished: a job never starts too early.
func (t *txn) rebuildEdges(children []uuid.UUID) error {
	told, known := t.pendingTasks(tellChildren), map[edge]storage.End{}
	cursor := t.newCursor(edgesTable)
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		if e, end, ok := openEdge(key, value); ok {
			known[e] = end
		}
	}
	ends, changed := map[edge]storage.End{}, map[uuid.UUID]Job{}
	for _, id := range children {
		r, err := t.record(id)
		if err != nil {
			return err
		}
		if job := t.recount(&r, known, told, ends); job != r.Job {
			changed[id] = job
		}
	}
	t.clear(tasksTable)
	t.clear(edgesTable)
	for _, e := range slices.SortedFunc(maps.Keys(ends), func(a, b edge) int {
		return bytes.Compare(a.append(make([]byte, 0, 64)), b.append(make([]byte, 0, 64)))
	}) {
		t.putEdge(e, ends[e])
	}
	for _, id := range children {
		if job, ok := changed[id]; ok {
			_, _ = t.change(id, func(r *record) bool { // It has just been read.
				if job.State == r.State {
					return t.apply(r, job, storage.KeepPlace)
				}
				return t.apply(r, job, storage.ToBack)
			})
		}
	}
	for e := range known {
		if _, kept := ends[e]; e.inputs && !kept {
			t.dropUnusedInput(e.parent)
		}
	}
	t.deleteWhere(parentsTable, func(key, _ []byte) bool {
		r, err := t.record((&decoder{rest: key}).id())
		return err != nil || r.Parents == 0
	})
	t.deleteWhere(mergedKeysTable, func(key, value []byte) bool {
		_, ok := unseal(mergedKeysTable, key, value)
		if id := (&decoder{rest: key}).id(); ok && !t.exists(id) {
			t.putTask(&task{kind: releaseLinks, id: id})
		}
		return !ok
	})
	return nil
}

// recount adds a child's edges to ends, and returns the job as they leave it.
func (t *txn) recount(r *record, known map[edge]storage.End, told map[uuid.UUID]storage.End, ends map[edge]storage.End) Job {
	parents, err := t.parents(r.ID)
	if err != nil {
		return withoutParents(r.Job, t.now)
	}
	edges := make([]storage.Edge, len(parents))
	for i, parent := range parents {
		e := edgeTo(parent, &r.Job)
		if r.Awaited == 0 && r.When == storage.AllDone {
			known[e] = storage.EndDone
		}
		ends[e] = t.presentEnd(parent, known[e], told)
		edges[i] = storage.Edge{Parent: parent, End: ends[e]}
	}
	return storage.WithParents(r.Job, edges, t.now)
}

// withoutParents returns a job whose list of parents is lost. It fails if it still needs them.
func withoutParents(job Job, now time.Time) Job {
	if (job.Awaited > 0 || job.Inputs) && (!job.State.Final() || job.Cause == storage.CauseParent) {
		job = storage.Failure(job, damage(parentsTable).Error()+"; a retry would run the job without them", now)
	}
	return storage.WithParents(job, nil, now)
}
