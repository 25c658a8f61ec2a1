package storetest

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/titanic/titanic/store"
)

// Model runs random sequences of every change of state against the store and
// a model of it, and compares the two after each step. The seed is fixed;
// -rapid.seed, -rapid.checks and -rapid.steps explore further.
func Model(t *testing.T, empty func(*testing.T) Opener) {
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	for name, value := range map[string]string{
		"rapid.seed": "1912", "rapid.checks": "15", "rapid.steps": "40", "rapid.nofailfile": "true", "rapid.shrinktime": "5s",
	} {
		if !given[name] {
			if err := flag.Set(name, value); err != nil {
				t.Fatal(err)
			}
		}
	}
	s := newSubject(t, empty(t))
	s.reopen(modelOptions)
	runs := 0
	rapid.Check(t, func(rt *rapid.T) {
		s.report = rt
		defer func() { s.report = t }()
		// Runs share the store, as making one can take longer than a run.
		s.forget(s.list(store.Filter{Limit: 100}, nil)...)
		for _, service := range modelServices {
			s.must(s.SetPaused(s.ctx, service, false))
		}
		runs++
		m := &model{s: s, tickName: fmt.Sprint("tick-", runs), jobs: map[uuid.UUID]*modelJob{},
			keys: map[[2]string]modelKey{}, paused: map[string]bool{}}
		rt.Repeat(map[string]func(*rapid.T){
			"": m.compare, "submit": m.submit, "submit more": m.submit, "claim": m.claim, "claim more": m.claim,
			"settle": m.settle, "settle more": m.settle, "forget": m.forget, "retry now": m.retryNow, "pause": m.pause,
			"import": m.load, "clock": m.letTimePass, "close racing completion": m.race, "reopen": m.reopen,
		})
	})
}

const modelQuota = 6 // jobs of the other service

var (
	modelServices = []string{echo, other}
	modelOptions  = store.Options{ServiceQuotas: map[string]store.Quota{other: {Jobs: modelQuota}}}
)

type model struct {
	s        *subject
	jobs     map[uuid.UUID]*modelJob
	seen     []uuid.UUID // every job there has been
	places   int
	keys     map[[2]string]modelKey // by service and key
	paused   map[string]bool
	tickName string
	lastTick time.Time
}

type modelJob struct {
	store.Record     // with no times
	place        int // in line; zero where the interface does not say
}

type modelKey struct {
	texts []string
	ids   []uuid.UUID
}

func (m *model) nextPlace() int {
	m.places++
	return m.places
}

func (m *model) insert(r store.Record) *modelJob {
	job := &modelJob{Record: r, place: m.nextPlace()}
	m.jobs[r.Job.ID] = job
	if !slices.Contains(m.seen, r.Job.ID) {
		m.seen = append(m.seen, r.Job.ID)
	}
	return job
}

func (m *model) remove(id uuid.UUID) {
	delete(m.jobs, id)
	maps.DeleteFunc(m.keys, func(_ [2]string, key modelKey) bool {
		return !slices.ContainsFunc(key.ids, func(id uuid.UUID) bool { return m.jobs[id] != nil && m.jobs[id].Job.Key != "" })
	})
}

// inState returns jobs in the order that they were made, for one service or all.
func (m *model) inState(service string, states ...store.State) (found []*modelJob) {
	for _, id := range m.seen {
		if job := m.jobs[id]; job != nil && (service == "" || job.Job.Service == service) && slices.Contains(states, job.Job.State) {
			found = append(found, job)
		}
	}
	return found
}

func (m *model) apply(outcome store.Outcome) {
	modelled := m.jobs[outcome.ID]
	if modelled == nil {
		return
	}
	job := &modelled.Job
	if job.State.Final() || outcome.Attempt != 0 && (job.State != store.Running || job.Attempts != outcome.Attempt) {
		return
	}
	switch outcome.Verdict {
	case store.Succeed:
		job.State, modelled.Reply = store.Done, outcome.Reply
		job.Size += int64(len(slices.Concat(outcome.Reply...)))
	case store.Fail, store.Retry:
		job.State, job.LastError = store.Failed, outcome.Reason
		if outcome.Verdict == store.Retry {
			job.State = store.Scheduled
		}
		if outcome.TimedOut {
			job.Timeouts++
		}
	case store.Release:
		job.State = store.Pending
	case store.Unclaim:
		job.State = store.Pending
		job.Attempts--
	}
}

func (m *model) matches(got store.Job) {
	m.s.report.Helper()
	equal(m.s, "the model has job "+got.ID.String(), m.jobs[got.ID] != nil, true)
	equal(m.s, "FinishedAt is set", !got.FinishedAt.IsZero(), got.State.Final())
	want := m.jobs[got.ID].Job
	want.CreatedAt, want.RunAt, want.StartedAt = got.CreatedAt, got.RunAt, got.StartedAt
	want.FinishedAt, want.ExpiresAt = got.FinishedAt, got.ExpiresAt
	m.s.sameJob("the job", got, want)
}

func (m *model) compare(t *rapid.T) {
	s := m.s
	s.sameSet("all jobs", s.list(store.Filter{Limit: 20}, func(page store.Page) {
		for _, job := range page.Jobs {
			m.matches(job)
		}
	}), slices.Collect(maps.Keys(m.jobs))...)

	listed := s.services()
	for _, name := range modelServices {
		all := m.inState(name, store.States()...)
		if len(all) == 0 && !m.paused[name] {
			continue
		}
		equal(s, name+" is listed", len(listed) > 0, true)
		got, want := listed[0], store.Service{Name: name, Paused: m.paused[name]}
		listed = listed[1:]
		for _, state := range store.States() {
			equal(s, name+" "+string(state), got.Counts.Of(state), int64(len(m.inState(name, state))))
		}
		for _, job := range all {
			want.Bytes += job.Job.Size
		}
		equal(s, "WaitingSince is set", !got.WaitingSince.IsZero(), got.Counts.Pending > 0)
		want.Counts, want.WaitingSince = got.Counts, got.WaitingSince
		equal(s, "the service", got, want)
	}
	equal(s, "services too many", len(listed), 0)

	if len(m.seen) > 0 {
		id := m.anyID(t)
		job := m.jobs[id]
		if job == nil {
			s.isGone(id)
			return
		}
		s.hasRequest(id, job.Request)
		if job.Job.State == store.Done {
			s.hasReply(id, job.Reply)
		}
	}
}

// pick draws from values. IDs differ between runs, so it draws an index.
func pick[T any](t *rapid.T, label string, values ...T) T {
	if len(values) == 0 {
		t.Skip("no " + label)
	}
	return values[rapid.IntRange(0, len(values)-1).Draw(t, label)]
}

// anyID may be that of a closed job.
func (m *model) anyID(t *rapid.T) uuid.UUID { return pick(t, "job", m.seen...) }
