package store

import (
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/storage"
)

// txn is one write transaction, with what it will change in memory and tell the
// listeners once it is synced. It belongs to the writer. A txn that fails is
// dropped whole, so nothing needs undoing.
type txn struct {
	view
	store   *Bolt
	id      int
	now     time.Time
	arena   *arena
	payload []byte // scratch
	dirty   bool
	removed int64 // the size of the jobs closed
	err     error // the first from bbolt
	noRoom  error // if set, nothing new may be stored

	head     head
	total    Quota              // the jobs and bytes of all services
	nextDue  time.Time          // no timer is earlier; zero if there is none
	services map[string]*totals // those changed
	pauses   map[string]bool    // those changed

	unclaimed map[uuid.UUID]bool // jobs whose claims end, and whether they keep their places
	persisted []writtenClaim
	woken     map[uuid.UUID]queueKey // jobs that join their queues ahead of others
	repaired  bool

	groups   map[queue]turn    // the groups' queues that have changed, with the turn for one that is new
	series   map[string]series // those that may have a new first job, by prefix
	labels   []labelChange
	newTasks [][]byte // their keys
	hasTasks [taskKinds]bool

	events // changes is kept only if somebody watches
}

func (b *Bolt) newTxn(tx *bbolt.Tx) *txn {
	b.arena.reset()
	return &txn{
		view: view{tx: tx}, store: b, id: tx.ID(), now: b.now(), arena: &b.arena,
		head: b.head, total: b.total, nextDue: b.nextDue,
		services: map[string]*totals{}, pauses: map[string]bool{},
		unclaimed: map[uuid.UUID]bool{}, woken: map[uuid.UUID]queueKey{}, groups: map[queue]turn{}, series: map[string]series{},
		events: events{ready: map[string]struct{}{}, unwatched: !b.watched.Load()},
	}
}

func (t *txn) totalsOf(service string) *totals {
	changed := t.services[service]
	if changed == nil {
		changed = new(t.store.services[service])
		t.services[service] = changed
	}
	return changed
}

func (t *txn) count(r *record, sign int64) {
	t.totalsOf(r.Service).count(r, sign)
	t.total.Jobs += sign
	t.total.Bytes += sign * r.Size
}

func (t *txn) putRecord(r *record) {
	t.key, t.payload = append(t.key[:0], r.ID[:]...), r.append(t.payload[:0])
	t.put(jobsTable, t.key, t.payload)
}

// apply stores what a rule has made of the job in r, and reports whether that is a change.
func (t *txn) apply(r *record, job Job, move storage.Move) bool {
	return t.applyOutcome(r, job, move, nil)
}

// applyOutcome is apply with the outcome, if any, that the rule was given. It ends the job's claim.
func (t *txn) applyOutcome(r *record, job Job, move storage.Move, o *Outcome) bool {
	switch move {
	case storage.Ignore:
		return false
	case storage.Remove:
		t.remove(r)
		return true
	}
	if before := r.current(); storage.AddsHistory(&before, &job, o) {
		history, _ := t.history(r)
		t.putHistory(r, storage.AddHistory(history, &before, &job, o, t.now))
	}
	ended := storage.EndOf(&r.Job)
	switch r.claim = nil; {
	case move == storage.ToBack:
		t.unindex(r)
		r.Job = job
		t.enqueue(r)
	case sameEntries(&r.Job, &job): // Only a claim has ended, or a count of parents has changed.
		r.Job = job
		t.putRecord(r)
		if t.addChange(r); r.State == Pending {
			t.endClaim(r, true)
			t.ready[r.Service] = struct{}{}
		} else if storage.WaitsForTurn(&job) {
			t.touchSeries(&job)
		}
	default:
		t.unindex(r)
		r.Job = job
		if t.index(r); r.State == Pending {
			t.woken[r.ID] = r.queueKey()
		}
	}
	if end := storage.EndOf(&job); end != ended {
		t.endChanged(&job, end)
	}
	return true
}

// endClaim ends a pending job's claim. It is for jobs without one too, since one
// may be made before this is committed.
func (t *txn) endClaim(r *record, keepsPlace bool) {
	t.unclaimed[r.ID] = keepsPlace
	t.key = append(t.key[:0], r.ID[:]...)
	t.delete(claimsTable, t.key)
	t.touchGroup(r)
}

// enqueue stores a job at the back of the queue for its state.
func (t *txn) enqueue(r *record) {
	t.head.seq++
	r.seq = t.head.seq
	t.index(r)
}

// index stores a job at the place that its sequence number gives it.
func (t *txn) index(r *record) {
	t.putRecord(r)
	t.payload = append(t.payload[:0], r.ID[:]...)
	r.eachEntry(&t.key, func(in table, key []byte) { t.put(in, key, t.payload) })
	t.nextDue = earliest(t.nextDue, storage.DueAt(&r.Job))
	t.count(r, +1)
	switch t.addChange(r); {
	case r.State == Pending:
		t.ready[r.Service] = struct{}{}
		t.touchGroup(r)
	case r.State.Final():
		t.ended = append(t.ended, r.ID)
	case storage.WaitsForTurn(&r.Job):
		t.touchSeries(&r.Job)
	}
}

// unindex takes a job, as it was read, out of the derived tables, but for its labels.
func (t *txn) unindex(r *record) {
	r.eachEntry(&t.key, t.delete)
	t.count(r, -1)
	if !r.State.Final() {
		t.touchSeries(&r.Job)
	}
	if r.State == Pending {
		t.endClaim(r, false)
	}
}

// addChange collects a changed job for the listeners.
func (t *txn) addChange(r *record) {
	if !t.unwatched {
		t.changes = append(t.changes, Change{Job: r.Job})
	}
}

// remove closes a job.
func (t *txn) remove(r *record) {
	t.unindex(r)
	t.setLabels(r, false)
	t.delete(jobsTable, r.ID[:])
	t.deleteRequest(r)
	if !r.State.Final() {
		t.endChanged(&r.Job, storage.EndClosed)
	} else if r.State == Done && !t.isInput(r.ID) {
		t.deleteFrames(repliesTable, r.ID)
	}
	t.putHistory(r, nil)
	t.putCheckpoint(r, "")
	t.releaseOwnKey(r)
	if r.Parents > 0 || r.Coalesce != "" {
		t.addTask(task{kind: releaseLinks, service: r.Service, id: r.ID, inputs: r.Inputs})
	}
	t.removed += r.Size
	t.ended = append(t.ended, r.ID)
	if !t.unwatched {
		t.changes = append(t.changes, Change{Job: Job{ID: r.ID, Service: r.Service}, Closed: true})
	}
}

// finish does what is left until all ops have run. While there are few services
// their totals are inline in the root page, which every commit writes anyway.
func (t *txn) finish() error {
	if err := t.passTurns(); err != nil {
		return err
	}
	if err := t.storeTurns(); err != nil {
		return err
	}
	t.writeLabels()
	t.hasTasks = t.kindsWithTasks()
	for service, changed := range t.services {
		t.key = appendText(t.key[:0], service)
		if changed.Total() > 0 {
			t.put(totalsTable, t.key, changed.append(t.payload[:0]))
		} else {
			t.delete(totalsTable, t.key)
		}
	}
	t.put(headerTable, headKey, t.head.append(t.payload[:0]))
	return t.err
}

// earliest treats the zero time as never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

// arena holds the values of one transaction, and is used again for the next.
type arena struct {
	blocks [][]byte // kept between transactions
	used   int      // blocks handed out so far
	free   []byte
}

const (
	arenaBlock      = 128 << 10
	arenaKeptBlocks = 32
)

// take returns an empty slice with room for size bytes.
func (a *arena) take(size int) []byte {
	if size > arenaBlock/4 {
		return make([]byte, 0, size)
	}
	if size > len(a.free) {
		if a.used < len(a.blocks) {
			a.free = a.blocks[a.used]
		} else if a.free = make([]byte, arenaBlock); len(a.blocks) < arenaKeptBlocks {
			a.blocks = append(a.blocks, a.free)
		}
		a.used++
	}
	taken := a.free[:0:size]
	a.free = a.free[size:]
	return taken
}

func (a *arena) reset() { a.used, a.free = 0, nil }
