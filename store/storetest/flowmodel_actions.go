package storetest

import (
	"fmt"
	"slices"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// drawSubmission may name, as parents, jobs that exist and so many earlier ones of its flow.
func (m *flowModel) drawSubmission(t *rapid.T, bodies, earlier int) store.Submission {
	s := store.Submission{
		Service: pick(t, "service", echo, echo, echo, other), Priority: pick(t, "priority", 0, 0, 0, 1),
		Group: pick(t, "group", "", "g", "g", "h\x00\xff"), Coalesce: pick(t, "coalesce", "", "", "", "g", "d\x00\xff"),
		When: pick(t, "when", storage.AllDone, storage.AllDone, storage.AllEnded), Inputs: pick(t, "inputs", false, true),
		Delay: pick(t, "delay", 0, 0, 0, 0, 0, never),
	}
	s.Ordered = s.Group != "" && pick(t, "ordered", false, true)
	if s.Gather = s.Coalesce != "" && pick(t, "gather", false, true); s.Gather && !s.Inputs {
		s.MaxSize = 4
	}
	for range bodies {
		s.Bodies = append(s.Bodies, testkit.Frames(pick(t, "body", "a", "bb", "cc")))
	}
	existing := m.existing()
	for range pick(t, "parents", 0, 0, 1, 1, 2, 3) {
		if earlier > 0 && pick(t, "in the flow", true, true, false) {
			s.After = append(s.After, storage.Parent{InFlow: true, Index: rapid.IntRange(0, earlier-1).Draw(t, "parent")})
		} else if len(existing) > 0 {
			s.After = append(s.After, storage.Parent{ID: pick(t, "parent", existing...).id})
		}
	}
	return s
}

// accept returns the job that a body must have made or joined. earlier are its flow's.
func (m *flowModel) accept(s store.Submission, body [][]byte, id uuid.UUID, earlier []*flowJob) *flowJob {
	open := m.where(func(j *flowJob) bool {
		return s.Coalesce != "" && j.Coalesce == s.Coalesce && j.Service == s.Service && j.unfinished() && j.claims == 0
	})
	if len(open) > 0 && len(s.After) == 0 {
		j, merged := open[len(open)-1], body
		if s.Gather {
			merged = slices.Concat(j.body, body)
		}
		if s.MaxSize == 0 || int64(len(slices.Concat(merged...))) <= s.MaxSize {
			equal(m.s, "the job that took the body", id, j.id)
			j.body = merged
			return j
		}
	}
	equal(m.s, "the ID was used before", slices.Contains(idsOf(m.jobs), id), false)
	j := &flowJob{Submission: s, id: id, body: body, delayed: s.Delay > 0}
	for _, p := range s.After {
		if p.InFlow {
			j.parents = append(j.parents, earlier[p.Index])
		} else {
			j.parents = append(j.parents, m.find(p.ID))
		}
	}
	m.jobs = append(m.jobs, j)
	m.follow()
	return j
}

// drawKey gives one that has not been used, or none.
func drawKey(t *rapid.T) string {
	if pick(t, "keyed", false, true) {
		return uuid.NewString()
	}
	return ""
}

func (m *flowModel) submit(t *rapid.T) {
	s := m.drawSubmission(t, pick(t, "bodies", 1, 1, 3), 0)
	s.Key = drawKey(t)
	key := flowKey{repeat: func() store.Receipt { return m.s.try(s) }}
	for i, id := range m.s.submit(s) {
		key.jobs = append(key.jobs, m.accept(s, s.Bodies[i], id, nil))
	}
	if s.Key != "" {
		m.keys = append(m.keys, key)
	}
}

func (m *flowModel) flow(t *rapid.T) {
	flow := storage.Flow{Key: drawKey(t)}
	for i := range pick(t, "jobs", 2, 4) {
		flow.Jobs = append(flow.Jobs, m.drawSubmission(t, 1, i))
	}
	key := flowKey{repeat: func() store.Receipt { return m.s.full.SubmitFlow(m.s.ctx, flow) }}
	for i, id := range m.s.flow(flow) {
		key.jobs = append(key.jobs, m.accept(flow.Jobs[i], flow.Jobs[i].Bodies[0], id, key.jobs))
	}
	if flow.Key != "" {
		m.keys = append(m.keys, key)
	}
}

// repeat changes nothing while a job of the key exists, whatever has become of its parents.
func (m *flowModel) repeat(t *rapid.T) {
	key := pick(t, "key", m.keys...)
	if !slices.ContainsFunc(key.jobs, func(j *flowJob) bool { return !j.closed }) {
		t.Skip("the key is free")
	}
	receipt := key.repeat()
	m.s.must(receipt.Err)
	same := slices.EqualFunc(receipt.IDs, key.jobs, func(id uuid.UUID, j *flowJob) bool { return id == j.id })
	equal(m.s, "a repeat, with the same IDs", receipt.Repeated && same, true)
}

func (m *flowModel) take(t *rapid.T) {
	m.takeFrom(storage.ClaimRequest{
		Service: pick(t, "service", echo, echo, other), Limit: pick(t, "limit", 1, 2, 5), Lease: pick(t, "lease", 0, never),
		GroupConcurrency: pick(t, "group concurrency", 0, 0, 1, 2), Overdue: pick(t, "overdue", nil, map[string]int{"g": 1}),
	})
}

func (m *flowModel) takeFrom(request storage.ClaimRequest) {
	allowed := func(j *flowJob) bool {
		running := m.where(func(o *flowJob) bool { return o.running() && o.Service == j.Service && o.Group == j.Group })
		return j.Service != request.Service || request.GroupConcurrency == 0 || len(running)+request.Overdue[j.Group] < request.GroupConcurrency
	}
	claimable := func() []*flowJob {
		m.keepWaiting(allowed)
		return m.where(func(j *flowJob) bool { return j.Service == request.Service && j.pending() && allowed(j) })
	}
	claims := m.s.take(request)
	for _, claim := range claims {
		j := m.find(claim.Job.ID)
		m.checkTurn(j, claimable())
		j.token, j.leased, j.claims = claim.Job.Token, request.Lease > 0, j.claims+1
		m.checkBody(j, claim.Body)
	}
	if left := claimable(); len(claims) != request.Limit && len(left) > 0 {
		m.s.report.Fatalf("%d claims of %d, though job %d could be claimed", len(claims), request.Limit, slices.Index(m.jobs, left[0]))
	}
}

// checkTurn leaves the order of the groups to the store, so long as none goes twice before another.
func (m *flowModel) checkTurn(j *flowJob, claimable []*flowJob) {
	name := fmt.Sprint("job ", slices.Index(m.jobs, j))
	equal(m.s, name+" may be claimed", slices.Contains(claimable, j), true)
	waiting := map[turn]bool{}
	for _, o := range claimable {
		equal(m.s, name+" passed one of a higher priority", o.Priority > j.Priority, false)
		if o.turn() == j.turn() {
			equal(m.s, name+" passed an earlier one of its group", !o.moved && slices.Index(m.jobs, o) < slices.Index(m.jobs, j), false)
		} else if o.Priority == j.Priority {
			waiting[o.turn()] = true
		}
	}
	for t := range waiting {
		equal(m.s, fmt.Sprintf("the group of %s went twice before group %q", name, t.group), slices.Contains(m.passed[t], j.Group), false)
		m.passed[t] = append(m.passed[t], j.Group)
	}
	delete(m.passed, j.turn())
}

func (m *flowModel) checkBody(j *flowJob, got [][]byte) {
	want := slices.Clone(j.body)
	for _, p := range j.parents {
		if j.Inputs && len(p.reply) == 0 {
			want = append(want, nil)
		} else if j.Inputs {
			want = append(want, p.reply...)
		}
	}
	if j.Inputs && j.staleInputs { // It may get either of that parent's outcomes.
		got, want = got[:min(len(got), len(j.body))], j.body
	}
	m.s.sameFrames("the body and the inputs", got, want)
}

func (m *flowModel) settle(t *rapid.T) {
	j := pick(t, "running job", m.where((*flowJob).running)...)
	o := store.Outcome{
		ID: j.id, Token: j.token, Reason: "because", Exhausted: pick(t, "exhausted", true, false), Delay: pick(t, "delay", 0, 0, never),
		Verdict: pick(t, "verdict", store.Succeed, store.Succeed, store.Fail, store.Fail, store.Retry, storage.Snooze, store.Unclaim),
		Reply:   pick(t, "reply", testkit.Frames("x"), testkit.Frames("", "yy"), nil),
	}
	for range pick(t, "times", 1, 2) {
		m.s.settle(o)
	}
	switch j.token = 0; o.Verdict {
	case store.Succeed:
		j.ended, j.reply = storage.EndDone, o.Reply
	case store.Fail:
		j.ended, j.exhausted = storage.EndFailed, o.Exhausted
	case store.Unclaim:
		j.claims--
		clear(m.passed) // The store may give the turn back.
	default:
		j.delayed, j.moved = o.Delay > 0, true
	}
}

func (m *flowModel) succeedLate(t *rapid.T) {
	j := pick(t, "job", m.where(func(j *flowJob) bool { return j.exhausted || j.claims > 0 && j.unfinished() })...)
	if j.exhausted && len(m.where(func(o *flowJob) bool {
		return o.parentFailed && (o.Ordered || o.Coalesce != "") && !slices.Contains(o.parents, j)
	})) > 0 {
		t.Skip("a grandchild may be revived after a later job has taken its turn")
	}
	m.s.settle(success(j.id, "late"))
	for _, child := range m.where(func(o *flowJob) bool { return o.released && slices.Contains(o.parents, j) }) {
		child.staleInputs = true
	}
	j.ended, j.exhausted, j.reply = storage.EndDone, false, testkit.Frames("late")
}

func (m *flowModel) cancel(t *rapid.T) {
	j := pick(t, "job", m.existing()...)
	if m.s.cancel(j.id); j.unfinished() {
		j.ended = storage.EndFailed
	}
}

func (m *flowModel) forget(t *rapid.T) {
	j := pick(t, "job", m.existing()...)
	m.s.forget(j.id)
	if j.ended, j.closed = j.end(), true; j.unfinished() {
		j.ended = storage.EndClosed
	}
}

func (m *flowModel) retryNow(t *rapid.T) {
	j := pick(t, "job", m.where(func(j *flowJob) bool { return j.state() == store.Failed || j.state() == store.Scheduled })...)
	retried := j.ended == storage.EndFailed || j.unfinished() && !j.blocked()
	equal(m.s, "retried", m.s.retryNow(j.id) == 1, retried)
	if retried {
		j.ended, j.exhausted, j.delayed = storage.NotEnded, false, false
	}
}

func (m *flowModel) reopen(*rapid.T) {
	m.s.reopen(store.Options{})
	clear(m.passed)
	for _, j := range m.where((*flowJob).running) {
		if !j.leased {
			j.token = 0
		}
	}
}
