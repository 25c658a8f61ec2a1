package postgres

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// newJobs ties the jobs that one transaction stores to their parents and their
// series. Those stay locked until the commit, so none can end without seeing them.
type newJobs struct {
	needed      []uuid.UUID // jobs to lock
	merging     []uuid.UUID // series whose open job to lock
	series      []uuid.UUID
	seriesLocks []int32

	locked   []*row
	byID     map[uuid.UUID]*row // the locked and the new
	occupied map[uuid.UUID]bool // the series that have jobs
	open     map[uuid.UUID]*row // by series, the job that bodies are offered to

	rows  []*row
	edges []edge
}

func (b *newJobs) needSeries(job *store.Job) {
	if storage.TakesTurns(job) {
		b.series, b.seriesLocks = append(b.series, seriesOf(job)...), append(b.seriesLocks, seriesLock(job.Service))
	}
}

// neededJobs selects the jobs $1, and the last open job of each series in $2.
const neededJobs = `id = ANY ($1::uuid[] || ARRAY(SELECT (
	SELECT id FROM unnest('{false,true}'::boolean[]) AS kind (blocked), LATERAL (
		SELECT id, accepted FROM titanic.jobs o
		WHERE coalesce_id = series AND finished_at IS NULL AND (o.blocked IS TRUE) = kind.blocked AND attempts = 0 AND started_at IS NULL
		ORDER BY accepted DESC LIMIT 1
	) open ORDER BY accepted DESC LIMIT 1
) FROM unnest($2::uuid[]) series)) ORDER BY id FOR UPDATE`

// lock queues nothing for plain jobs. index follows it, after a flush.
func (b *newJobs) lock(tx *transaction) {
	tx.lockSeries(b.seriesLocks)
	if len(b.needed)+len(b.merging) > 0 {
		tx.queueLock(&b.locked, neededJobs, pgIDs(b.needed...), pgIDs(distinct(b.merging)...))
	}
	if len(b.series) > 0 {
		b.occupied = map[uuid.UUID]bool{}
		tx.batch.Queue(`SELECT series FROM unnest($1::uuid[]) series WHERE titanic.first_of(series) IS NOT NULL`, pgIDs(distinct(b.series)...)).
			Query(collectIDs(b.occupied))
	}
}

func distinct(ids []uuid.UUID) []uuid.UUID {
	return slices.Compact(slices.SortedFunc(slices.Values(ids), compareIDs))
}

func compareIDs(a, b uuid.UUID) int { return bytes.Compare(a[:], b[:]) }

func (b *newJobs) index() {
	b.byID, b.open = indexByID(b.locked), map[uuid.UUID]*row{}
	for _, r := range b.locked {
		if !storage.Open(&r.Job) {
			continue
		}
		if series := coalesceID(r.Service, r.Coalesce); b.open[series] == nil || b.open[series].accepted < r.accepted {
			b.open[series] = r
		}
	}
}

// append adds a new job, whose counts of parents follow from edges.
func (b *newJobs) append(r *row, edges []storage.Edge) {
	b.rows, b.byID[r.ID] = append(b.rows, r), r
	for nth, e := range edges {
		b.edges = append(b.edges, edge{e.Parent, r.ID, e.End, nth})
	}
	if !storage.TakesTurns(&r.Job) || r.State.Final() {
		return
	}
	for _, series := range seriesOf(&r.Job) {
		if b.occupied[series] {
			r.Job = storage.Block(r.Job)
		}
		b.occupied[series] = true
	}
	if storage.Open(&r.Job) {
		b.open[coalesceID(r.Service, r.Coalesce)] = r
	}
}

func (b *newJobs) openFor(s *store.Submission) *row {
	if s.Coalesce == "" {
		return nil
	}
	return b.open[coalesceID(s.Service, s.Coalesce)]
}

// merge returns the job that has taken a body, or nil.
func (b *newJobs) merge(s *store.Submission, body [][]byte, now time.Time) *row {
	r := b.openFor(s)
	if r == nil {
		return nil
	}
	job, taken := storage.Merge(r.Job, s, body, now)
	if !taken {
		return nil
	}
	if !s.Gather {
		r.request, r.replaced = nil, true
	}
	r.Job, r.request, r.requestSize, r.merged, r.amended = job, append(r.request, body...), job.Size, true, true
	return r
}

func (b *newJobs) save(tx *transaction) error {
	for _, e := range b.edges {
		if parent := b.byID[e.parent]; parent != nil {
			parent.link(linksFor(&b.byID[e.child].Job))
		}
	}
	if err := tx.saveMerged(where(b.locked, func(r *row) bool { return r.merged })); err != nil {
		return err
	}
	tx.amend(b.locked)
	tx.insert(b.rows)
	tx.insertEdges(b.edges)
	return nil
}

// saveMerged queues the writing of the requests of stored jobs that have taken
// bodies. To append, it reads only the checksum, and goes on from there.
func (tx *transaction) saveMerged(rows []*row) error {
	if len(rows) == 0 {
		return nil
	}
	sums := map[uuid.UUID]uint32{}
	if gathering := where(rows, func(r *row) bool { return !r.replaced }); len(gathering) > 0 {
		var id uuid.UUID
		var sum []byte
		tx.batch.Queue(`SELECT id, substring(frames FOR 4) FROM titanic.requests WHERE id = ANY ($1::uuid[]) AND length(frames) >= 4`, rowIDs(gathering)).
			Query(eachRow(func() { sums[id] = binary.BigEndian.Uint32(sum) }, idTarget{&id}, &sum))
		if err := tx.flush(); err != nil {
			return err
		}
	}
	frames := column(rows, func(r **row) []byte {
		if tx.addEvent(&(*r).Job); (*r).replaced {
			return encodeFrames((*r).ID, (*r).request)
		}
		return encodeMore(sums[(*r).ID], (*r).request)
	})
	tx.batch.Queue(`
		UPDATE titanic.requests r SET frames = CASE WHEN replaced THEN g.frames
			ELSE substring(g.frames FOR 4) || substring(r.frames FROM 5) || substring(g.frames FROM 5) END
		FROM unnest($1::uuid[], $2::boolean[], $3::bytea[]) AS g (id, replaced, frames) WHERE r.id = ANY (ARRAY[g.id])`,
		rowIDs(rows), column(rows, func(r **row) bool { return (*r).replaced }), frames)
	return nil
}
