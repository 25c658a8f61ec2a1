package storetest

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// flowModel is the model of parents, groups and coalescing. The stores keep counts
// and indexes; it works each job's state out anew from all the jobs, after each step.
type flowModel struct {
	s    *subject
	jobs []*flowJob // in the order accepted, the closed ones too
	keys []flowKey
	// passed holds, for a group that could have had a job claimed all along, the
	// groups that have had their turn since it last had its own.
	passed map[turn][]string
}

// turn names the jobs that share one.
type turn struct {
	service  string
	priority int
	group    string
}

type flowJob struct {
	store.Submission // its options
	id               uuid.UUID
	body, reply      [][]byte
	parents          []*flowJob

	ended        storage.End // by its own outcome, a cancel or a close
	closed       bool
	exhausted    bool
	parentFailed bool
	released     bool // by its parents, for good
	staleInputs  bool // a parent was revived after that
	hasTurn      bool // in its ordered group and under its coalesce name
	delayed      bool
	token        uint64 // while it runs
	leased       bool
	claims       int  // that a worker may have seen
	moved        bool // from the place that it was accepted in
}

type flowKey struct {
	repeat func() store.Receipt
	jobs   []*flowJob
}

func runFlowModel(s *subject, t *rapid.T) {
	m := &flowModel{s: s, passed: map[turn][]string{}}
	t.Repeat(map[string]func(*rapid.T){
		"": m.compare, "submit": m.submit, "submit more": m.submit, "flow": m.flow, "repeat": m.repeat,
		"take": m.take, "take more": m.take, "settle": m.settle, "settle more": m.settle, "succeed late": m.succeedLate,
		"cancel": m.cancel, "forget": m.forget, "retry now": m.retryNow, "reopen": m.reopen,
	})
	m.finishAll(t)
}

func (m *flowModel) where(keep func(*flowJob) bool) []*flowJob {
	return slices.DeleteFunc(slices.Clone(m.jobs), func(j *flowJob) bool { return j.closed || !keep(j) })
}

func (m *flowModel) existing() []*flowJob { return m.where(func(*flowJob) bool { return true }) }

func (m *flowModel) find(id uuid.UUID) *flowJob {
	m.s.report.Helper()
	i := slices.IndexFunc(m.jobs, func(j *flowJob) bool { return j.id == id && !j.closed })
	equal(m.s, "the model has job "+id.String(), i >= 0, true)
	return m.jobs[i]
}

func (j *flowJob) end() storage.End {
	if j.ended == storage.NotEnded && j.parentFailed {
		return storage.EndFailed
	}
	return j.ended
}

func (j *flowJob) unfinished() bool { return j.end() == storage.NotEnded }
func (j *flowJob) running() bool    { return j.token != 0 }
func (j *flowJob) blocked() bool    { return j.unfinished() && !j.hasTurn }
func (j *flowJob) pending() bool    { return j.state() == store.Pending }
func (j *flowJob) turn() turn       { return turn{j.Service, j.Priority, j.Group} }

func (j *flowJob) state() store.State {
	switch {
	case j.end() == storage.EndDone:
		return store.Done
	case !j.unfinished():
		return store.Failed
	case j.running():
		return store.Running
	case j.blocked() || j.delayed:
		return store.Scheduled
	}
	return store.Pending
}

// awaited returns the parents that hold the job back, and those of them that fail it.
func (j *flowJob) awaited() (awaited, failed []*flowJob) {
	for i, p := range j.parents {
		if j.released || slices.Index(j.parents, p) < i || p.end() == storage.EndDone || j.When == storage.AllEnded && !p.unfinished() {
			continue
		}
		if awaited = append(awaited, p); !p.unfinished() {
			failed = append(failed, p)
		}
	}
	return awaited, failed
}

// ahead returns the jobs that keep a blocked one from its turn.
func (m *flowModel) ahead(j *flowJob) []*flowJob {
	return m.where(func(o *flowJob) bool {
		related := j.Ordered && o.Ordered && j.Group == o.Group || j.Coalesce != "" && j.Coalesce == o.Coalesce
		return related && o.Service == j.Service && o.unfinished() && (o.hasTurn || slices.Index(m.jobs, o) < slices.Index(m.jobs, j))
	})
}

// follow draws the consequences of a change. Parents come before their children, so one pass does.
func (m *flowModel) follow() {
	for _, j := range m.existing() {
		j.staleInputs = j.staleInputs || j.released && slices.ContainsFunc(j.parents, (*flowJob).unfinished)
		awaited, failed := j.awaited()
		j.released, j.parentFailed = len(awaited) == 0, len(failed) > 0
		if !j.unfinished() {
			j.hasTurn, j.token, j.moved = false, 0, true
		}
	}
	for _, j := range m.where((*flowJob).blocked) {
		j.hasTurn = j.released && len(m.ahead(j)) == 0
	}
	m.keepWaiting(func(*flowJob) bool { return true })
}

// keepWaiting forgets who passed the groups that have no job to claim.
func (m *flowModel) keepWaiting(allowed func(*flowJob) bool) {
	for t := range m.passed {
		if len(m.where(func(j *flowJob) bool { return j.pending() && j.turn() == t && allowed(j) })) == 0 {
			delete(m.passed, t)
		}
	}
}

// difference is empty once the store has told every child.
func (m *flowModel) difference() string {
	const format = "%s, blocked %t, %d parents awaited and %d failed"
	listed := map[uuid.UUID]store.Job{}
	m.s.list(store.Filter{Limit: 200}, func(page store.Page) {
		for _, job := range page.Jobs {
			listed[job.ID] = job
		}
	})
	existing := m.existing()
	for _, j := range existing {
		awaited, failed := j.awaited()
		job := listed[j.id]
		got := fmt.Sprintf(format, job.State, job.Blocked, job.Awaited, job.FailedParents)
		if want := fmt.Sprintf(format, j.state(), j.blocked(), len(awaited), len(failed)); got != want {
			return fmt.Sprintf("job %d:\n got %s\nwant %s", slices.Index(m.jobs, j), got, want)
		}
		named := func(p *flowJob) bool { return strings.Contains(job.LastError, hexID(p.id)) }
		if j.parentFailed && j.ended == storage.NotEnded && !slices.ContainsFunc(failed, named) {
			return fmt.Sprintf("job %d names no failed parent: %s", slices.Index(m.jobs, j), job.LastError)
		}
	}
	if len(listed) != len(existing) {
		return fmt.Sprintf("got %d jobs, want %d", len(listed), len(existing))
	}
	return ""
}

func (m *flowModel) compare(t *rapid.T) {
	s := m.s
	m.follow()
	deadline := time.Now().Add(testkit.Timeout / 3)
	for difference := m.difference(); difference != ""; difference = m.difference() {
		if time.Sleep(moment); time.Now().After(deadline) {
			s.report.Fatalf("%s", difference)
		}
	}
	for _, service := range s.services() {
		var size int64
		for _, state := range store.States() {
			jobs := m.where(func(j *flowJob) bool { return j.Service == service.Name && j.state() == state })
			equal(s, service.Name+" "+string(state), service.Counts.Of(state), int64(len(jobs)))
			for _, j := range jobs {
				size += int64(len(slices.Concat(j.body...)) + len(slices.Concat(j.reply...)))
			}
		}
		equal(s, service.Name+" bytes", service.Bytes, size)
	}
	if existing := m.existing(); len(existing) > 0 {
		m.compareDetail(pick(t, "job to inspect", existing...))
	}
}

func (m *flowModel) compareDetail(j *flowJob) {
	s, detail := m.s, m.s.inspect(j.id)
	s.hasRequest(j.id, j.body)
	s.sameSet("children", detail.Children, idsOf(m.where(func(c *flowJob) bool { return slices.Contains(c.parents, j) }))...)
	var parents []uuid.UUID
	for _, edge := range detail.Parents {
		parents = append(parents, edge.Parent)
	}
	s.sameSet("parents", parents, idsOf(j.parents)...)
	blockers := []uuid.UUID{uuid.Nil}
	if awaited, _ := j.awaited(); j.blocked() {
		if blockers = idsOf(awaited); len(blockers) == 0 {
			blockers = idsOf(m.ahead(j))
		}
	}
	equal(s, fmt.Sprintf("BlockedBy, %v, is one of %v", detail.BlockedBy, blockers), slices.Contains(blockers, detail.BlockedBy), true)
}

// idsOf gives each once.
func idsOf(jobs []*flowJob) (ids []uuid.UUID) {
	for _, j := range jobs {
		if !slices.Contains(ids, j.id) {
			ids = append(ids, j.id)
		}
	}
	return ids
}

// finishAll shows that no job waits for ever: each ends once those that can run have succeeded.
func (m *flowModel) finishAll(t *rapid.T) {
	for len(m.where((*flowJob).unfinished)) > 0 {
		free := m.where(func(j *flowJob) bool { return j.hasTurn })
		equal(m.s, "some unfinished job is not blocked", len(free) > 0, true)
		m.s.retryNow(idsOf(free)...)
		for _, j := range free {
			j.delayed = false
		}
		for _, service := range modelServices {
			m.takeFrom(storage.ClaimRequest{Service: service, Limit: len(m.jobs)})
		}
		var outcomes []store.Outcome
		for _, j := range free {
			outcomes, j.ended = append(outcomes, success(j.id)), storage.EndDone
		}
		m.s.settle(outcomes...)
		m.compare(t)
	}
}
