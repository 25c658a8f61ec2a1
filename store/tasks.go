package store

import (
	"bytes"
	"encoding/binary"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// A change to one job can call for work on any number of others. The commit that
// makes it stores a task, and does a bounded share. The writer does the rest in
// later commits, and gives the services turns.

// taskKind is stored.
type taskKind byte

const (
	tellChildren taskKind = iota // of a job's end
	releaseLinks                 // of a closed job: its edges, the replies kept for it, and its merged keys
	taskKinds
)

const (
	stepsPerTurn   = 128 // the edges or keys that one task gets at a time
	stepsPerCommit = 512
)

// task is an entry of tasksTable. A newer one for the same job replaces it.
type task struct {
	kind    taskKind
	service string
	id      uuid.UUID

	end    storage.End // to tell
	next   string      // the key of the next edge to tell
	inputs bool        // whether the closed job took them
	done   uint64      // how many of its parents are released
}

func (k *task) appendKey(to []byte) []byte {
	return append(appendText(append(to, byte(k.kind)), k.service), k.id[:]...)
}

func (k *task) append(to []byte) []byte {
	return binary.AppendUvarint(appendFlag(appendText(append(to, byte(k.end)), k.next), k.inputs), k.done)
}

func openTask(key, value []byte) (k task, ok bool) {
	payload, sound := unseal(tasksTable, key, value)
	name, d := decoder{rest: key}, decoder{rest: payload}
	k.kind, k.service, k.id = taskKind(name.fixed(1)), name.text(), name.id()
	k.end, k.next, k.inputs, k.done = storage.End(d.fixed(1)), d.text(), d.fixed(1) != 0, d.uvarint()
	return k, sound && name.done() && d.done() && k.kind < taskKinds && k.end <= storage.EndClosed
}

func (t *txn) putTask(k *task) {
	t.key, t.payload = k.appendKey(t.key[:0]), k.append(t.payload[:0])
	t.put(tasksTable, t.key, t.payload)
}

func (t *txn) addTask(k task) {
	t.putTask(&k)
	t.newTasks = append(t.newTasks, k.appendKey(nil))
}

// saveTask stores how far a task has come, or deletes it.
func (t *txn) saveTask(k *task, finished bool) {
	if finished {
		t.key = k.appendKey(t.key[:0])
		t.delete(tasksTable, t.key)
	} else {
		t.putTask(k)
	}
}

// endChanged has a job's children told of its new end.
func (t *txn) endChanged(job *Job, end storage.End) {
	if t.hasChildren(job.ID) {
		t.addTask(task{kind: tellChildren, service: job.Service, id: job.ID, end: end})
	}
}

// pendingTasks returns the jobs with a sound task of a kind, and the ends that those carry.
func (v *view) pendingTasks(kind taskKind) map[uuid.UUID]storage.End {
	found, cursor := map[uuid.UUID]storage.End{}, v.newCursor(tasksTable)
	for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
		if k, ok := openTask(key, value); ok && k.kind == kind {
			found[k.id] = k.end
		}
	}
	return found
}

func (v *view) kindsWithTasks() (has [taskKinds]bool) {
	for kind := range taskKinds {
		v.key = append(v.key[:0], byte(kind))
		has[kind] = v.hasPrefix(tasksTable, v.key)
	}
	return has
}

// followUpOp ends a commit with one turn for each task that it has made, and that
// those make. So most children are told in the commit that ends their parent.
func (b *Bolt) followUpOp(spent cost) *op {
	return &op{run: func(t *txn) error {
		left := stepsPerCommit + len(t.newTasks)
		spent := spent
		if spent.add(cost{lookups: left, jobs: left}); len(t.newTasks) == 0 || b.grow(spent, updates) != nil || b.findAddressSpace(spent, updates) != nil {
			return nil //nolint:nilerr // With no room the tasks stay stored, for a later commit.
		}
		for i := 0; i < len(t.newTasks) && left > 0 && t.removed < commitRemoves; i++ {
			if value := t.find(tasksTable, t.newTasks[i]); value != nil {
				if _, err := t.runTask(t.newTasks[i], value, &left); err != nil {
					return err
				}
			}
		}
		return nil
	}}
}

// taskOp returns the op that goes on with the tasks of a kind, if there are any.
func (b *Bolt) taskOp(kind taskKind) *op {
	if !b.hasTasks[kind] {
		return nil
	}
	// Telling makes records larger, and must leave a full disk's reserve to closes.
	class := [taskKinds]class{tellChildren: updates, releaseLinks: frees}[kind]
	return b.tasks[kind].next(class, stepsPerCommit, func(t *txn, left int) error {
		prefix := []byte{byte(kind)}
		for left > 0 && t.removed < commitRemoves {
			afterLast := append(appendText(prefix[:1:1], b.lastServed[kind]), bytes.Repeat([]byte{0xff}, idSize+1)...)
			key, value := t.cursor(tasksTable).Seek(afterLast)
			if !bytes.HasPrefix(key, prefix) {
				if key, value = t.cursor(tasksTable).Seek(prefix); !bytes.HasPrefix(key, prefix) {
					b.hasTasks[kind] = t.dirty // If so, the commit will say.
					return nil
				}
			}
			var err error
			if b.lastServed[kind], err = t.runTask(key, value, &left); err != nil {
				return err
			}
		}
		return nil
	})
}

// runTask gives a task one turn, and takes its steps off left.
func (t *txn) runTask(key, value []byte, left *int) (service string, err error) {
	k, ok := openTask(key, value)
	if !ok {
		return "", errInconsistent
	}
	run := t.tell
	if k.kind == releaseLinks {
		run = t.release
	}
	steps, err := run(&k, min(*left, stepsPerTurn))
	*left -= max(steps, 1)
	return k.service, err
}

func (t *txn) tell(k *task, limit int) (steps int, err error) {
	var edges []edge
	var ends []storage.End
	cursor := t.cursor(edgesTable)
	key, value := cursor.Seek([]byte(max(k.next, string(k.id[:]))))
	for ; bytes.HasPrefix(key, k.id[:]) && len(edges) < limit; key, value = cursor.Next() {
		e, end, ok := openEdge(key, value)
		if !ok {
			return 0, errInconsistent
		}
		edges, ends = append(edges, e), append(ends, end)
	}
	k.next = string(key)
	t.saveTask(k, !bytes.HasPrefix(key, k.id[:]))
	for i := 0; i < len(edges) && err == nil; i++ {
		err = t.tellChild(edges[i], ends[i], k.end)
	}
	return len(edges), err
}

func (t *txn) release(k *task, limit int) (steps int, err error) {
	if t.exists(k.id) { // It has been imported again, and the links are its own once more.
		t.saveTask(k, true)
		return 0, nil
	}
	if t.find(parentsTable, k.id[:]) != nil {
		parents, err := t.parents(k.id)
		if err != nil {
			return 0, err
		}
		for ; k.done < uint64(len(parents)); k.done++ {
			if steps++; steps > limit || t.removed >= commitRemoves {
				t.saveTask(k, false)
				return steps, nil
			}
			t.key = edge{parents[k.done], k.id, k.inputs}.append(t.key[:0])
			if t.delete(edgesTable, t.key); k.inputs {
				t.dropUnusedInput(parents[k.done])
			}
		}
		t.deleteFrames(parentsTable, k.id)
	}
	more, released := t.releaseMergedKeys(k.id, max(limit-steps, 1))
	t.saveTask(k, !more)
	return steps + released, nil
}

// dropUnusedInput deletes a closed job's reply once no child takes it.
func (t *txn) dropUnusedInput(id uuid.UUID) {
	if _, err := t.record(id); isNotFound(err) && !t.isInput(id) {
		t.removed += t.deleteFrames(repliesTable, id)
	}
}
