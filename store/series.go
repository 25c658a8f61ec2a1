package store

import (
	"bytes"
	"maps"
	"slices"

	"github.com/titanic/titanic/internal/storage"
)

// series names a run of keys in seriesTable. Package storage explains series.
type series struct {
	kind          byte
	service, name string
}

// The kinds of series.
const (
	orderedJobs   = 'o'
	coalescedJobs = 'c'
	openJobs      = 'n' // those of coalescedJobs that have not started
)

func (s series) prefix(to []byte) []byte {
	return appendText(appendText(append(to, s.kind), s.service), s.name)
}

// seriesOf returns the series in which a job takes its turn.
func seriesOf(job *Job) (all []series) {
	if job.Ordered {
		all = append(all, series{orderedJobs, job.Service, job.Group})
	}
	if job.Coalesce != "" {
		all = append(all, series{coalescedJobs, job.Service, job.Coalesce})
	}
	return all
}

// firstOf returns the first job of a series, or nil.
func (v *view) firstOf(s series) (*record, error) {
	prefix := s.prefix(nil)
	key, value := v.cursor(seriesTable).Seek(prefix)
	if !bytes.HasPrefix(key, prefix) {
		return nil, nil
	}
	r, err := v.recordOf(seriesTable, key, value)
	if err != nil {
		return nil, err
	}
	return &r, nil
}

// ahead returns a job that is first in one of this job's series, if there is another.
func (v *view) ahead(job *Job) (*record, error) {
	for _, s := range seriesOf(job) {
		if first, err := v.firstOf(s); err != nil || first != nil && first.ID != job.ID {
			return first, err
		}
	}
	return nil, nil
}

// joinSeries gives a new job its rank, and blocks it if others are there.
func (t *txn) joinSeries(r *record) {
	for _, s := range seriesOf(&r.Job) {
		r.accepted = t.head.seq + 1
		t.key = s.prefix(t.key[:0])
		if t.hasPrefix(seriesTable, t.key) {
			r.Job = storage.Block(r.Job)
		}
	}
}

// touchSeries has passTurns look at a job's series.
func (t *txn) touchSeries(job *Job) {
	for _, s := range seriesOf(job) {
		t.series[string(s.prefix(nil))] = s
	}
}

// passTurns unblocks the jobs that are now next. It comes after all ops, so that
// jobs which are revived together go in the order that they were accepted.
func (t *txn) passTurns() error {
	for _, name := range slices.Sorted(maps.Keys(t.series)) {
		next, err := t.firstOf(t.series[name])
		if err != nil {
			return err
		} else if next == nil || !storage.WaitsForTurn(&next.Job) {
			continue
		}
		if other, err := t.ahead(&next.Job); err != nil {
			return err
		} else if other == nil {
			job, move := storage.Unblock(next.Job, t.now)
			t.apply(next, job, move)
		}
	}
	return nil
}

// openJob returns the job that a submission's next body is offered to, or nil. It
// cannot be claimed from now until the transaction ends: a claim would miss the body.
func (t *txn) openJob(s *Submission) (*record, error) {
	if s.Coalesce == "" {
		return nil, nil
	}
	r, err := t.firstOf(series{openJobs, s.Service, s.Coalesce})
	if r != nil && r.State == Pending {
		t.store.mu.Lock()
		t.store.reserved[r.ID] = r.Service
		t.store.mu.Unlock()
		t.ready[r.Service] = struct{}{}
		t.findClaim(r)
	}
	return r, err
}

// dropReservations frees the jobs of a transaction that has come to nothing.
func (b *Bolt) dropReservations() {
	if len(b.reserved) == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	freed := events{ready: map[string]struct{}{}}
	for _, service := range b.reserved {
		freed.ready[service] = struct{}{}
	}
	clear(b.reserved)
	b.notify(freed)
}

// merge offers a body to an open job, which may be nil. Gathered frames are stored
// as a part of their own, so that a submit costs the same however many came before.
func (t *txn) merge(r *record, s *Submission, body [][]byte) (taken bool) {
	if r == nil {
		return false
	}
	job, taken := storage.Merge(r.current(), s, body, t.now)
	if !taken {
		return false
	}
	if !s.Gather {
		t.deleteRequest(r)
		t.putFrames(requestsTable, r.ID, body)
	} else if len(body) > 0 {
		t.putFramesAt(gatheredTable, partKey(r.ID, r.parts), body)
		r.parts++
	}
	t.count(r, -1)
	r.Job = job
	t.count(r, +1)
	t.putRecord(r)
	t.addChange(r)
	return true
}
