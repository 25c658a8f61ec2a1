package storetest

import (
	"flag"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/google/uuid"
	"pgregory.net/rapid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// Model runs random sequences of every change of state against the store and
// a model of it, and compares the two after each step. The model shares no rule
// with the stores, and predicts every field and the order of all claims. A second
// draws graphs and groups. The seed is fixed;
// -rapid.seed, -rapid.checks and -rapid.steps explore further.
func Model(t *testing.T, empty func(*testing.T) Opener) {
	given := map[string]bool{}
	flag.Visit(func(f *flag.Flag) { given[f.Name] = true })
	for name, value := range map[string]string{
		"rapid.seed": "1912", "rapid.checks": "15", "rapid.steps": "40", "rapid.nofailfile": "true", "rapid.shrinktime": "5s",
	} {
		if !given[name] {
			testkit.Must(t, flag.Set(name, value))
		}
	}
	s := newSubject(t, empty(t))
	// Runs share the store, as making one can take longer than a run.
	check := func(name string, run func(*subject, *rapid.T)) {
		t.Run(name, rapid.MakeCheck(func(rt *rapid.T) {
			s.report = rt
			defer func() { s.report = t }()
			s.forget(s.list(store.Filter{Limit: 100}, nil)...)
			for _, service := range modelServices {
				s.pause(service, false)
			}
			run(s, rt)
		}))
	}
	check("jobs", runModel)
	if s.full != nil {
		s.reopen(store.Options{})
		check("flows", runFlowModel)
	}
}

func runModel(s *subject, t *rapid.T) {
	m := &model{s: s, tickName: uuid.NewString(), jobs: map[uuid.UUID]*modelJob{}, keys: map[[2]string]modelKey{}, paused: map[string]bool{}}
	m.reopen(t)
	actions := map[string]func(*rapid.T){
		"": m.compare, "submit": m.submit, "submit more": m.submit, "claim": m.claim, "claim more": m.claim,
		"settle": m.settle, "settle more": m.settle, "forget": m.forget, "retry now": m.retryNow, "retry more": m.retryNow,
		"pause": m.pause, "import": m.importOne, "close racing completion": m.race, "reopen": m.reopen,
	}
	if s.full != nil {
		maps.Copy(actions, map[string]func(*rapid.T){"renew": m.renew, "renew more": m.renew, "cancel": m.cancel})
	}
	t.Repeat(actions)
	for _, service := range modelServices { // Only claims show the order of the jobs left.
		m.setPaused(service, false)
		m.claimFrom(storage.ClaimRequest{Service: service, Limit: len(m.jobs) + 1})
	}
}

// moment is the delay, TTL or keep that the model waits out before its next step.
const moment = time.Millisecond

var modelServices = []string{echo, other}

type model struct {
	s        *subject
	options  store.Options
	jobs     map[uuid.UUID]*modelJob
	seen     []uuid.UUID // every job there has been
	places   int
	keys     map[[2]string]modelKey // by service and key
	paused   map[string]bool
	tickName string
	lastTick time.Time
}

type modelJob struct {
	store.Record     // whose times are not used
	place        int // in its queue

	created, runAt, started, finished, expires interval
	startedBefore                              interval // started, without the running attempt

	tokens    []uint64 // of all its claims
	progress  string
	reopened  bool // during its claim
	ownerless bool // since then
}

type modelKey struct {
	texts []string
	ids   []uuid.UUID
}

// interval bounds a time on the store's clock. If it is zero, the time is not set.
type interval struct{ from, to time.Time }

func exactly(at time.Time) interval { return interval{at, at} }

func (i interval) add(d time.Duration) interval { return interval{i.from.Add(d), i.to.Add(d)} }

// timed returns the interval in which a call to the store ran.
func (m *model) timed(call func()) interval {
	from := m.s.now()
	call()
	return interval{from, m.s.now()}
}

func (m *model) nextPlace() int {
	m.places++
	return m.places
}

// schedule puts a job at the back of its queue, to be pending after a delay.
func (m *model) schedule(job *modelJob, now interval, delay time.Duration) {
	job.Job.State, job.runAt, job.place = store.Pending, now.add(delay), m.nextPlace()
	if delay > 0 {
		job.Job.State = store.Scheduled
	}
}

// wake makes a scheduled job pending. Only one that has been tried loses its place.
func (m *model) wake(job *modelJob) {
	if job.Job.State = store.Pending; job.Job.Attempts > 0 || !job.started.to.IsZero() {
		job.place = m.nextPlace()
	}
}

func (m *model) fail(job *modelJob, cause storage.Cause, reason string, now interval) {
	job.Job.State, job.Job.Cause, job.Job.LastError, job.finished = store.Failed, cause, reason, now
}

func (m *model) insert(job *modelJob) {
	equal(m.s, "the ID was used before", slices.Contains(m.seen, job.Job.ID), false)
	m.jobs[job.Job.ID], m.seen = job, append(m.seen, job.Job.ID)
}

func (m *model) remove(id uuid.UUID) {
	delete(m.jobs, id)
	maps.DeleteFunc(m.keys, func(_ [2]string, key modelKey) bool {
		return !slices.ContainsFunc(key.ids, func(id uuid.UUID) bool { return m.jobs[id] != nil })
	})
}

// inState returns jobs in the order of their places, for one service or all.
func (m *model) inState(service string, states ...store.State) (found []*modelJob) {
	for _, id := range m.seen {
		if job := m.jobs[id]; job != nil && (service == "" || job.Job.Service == service) && slices.Contains(states, job.Job.State) {
			found = append(found, job)
		}
	}
	slices.SortFunc(found, func(a, b *modelJob) int { return a.place - b.place })
	return found
}

// queue returns a service's pending jobs in the order of claiming.
func (m *model) queue(service string) []*modelJob {
	pending := m.inState(service, store.Pending)
	slices.SortStableFunc(pending, func(a, b *modelJob) int { return b.Job.Priority - a.Job.Priority })
	return pending
}

// used sums up the jobs of one service or all.
func (m *model) used(service string) (sum store.Quota) {
	for _, job := range m.inState(service, store.States()...) {
		sum = store.Quota{Jobs: sum.Jobs + 1, Bytes: sum.Bytes + job.Job.Size}
	}
	return sum
}

// waitOutMoments makes the changes that the clock is about to, and waits for the store to follow.
func (m *model) waitOutMoments() {
	horizon := m.s.now().Add(never / 2)
	isDue := func(at interval) bool { return !at.to.IsZero() && at.to.Before(horizon) }
	for _, job := range m.inState("", store.States()...) {
		id, expires := job.Job.ID, !job.Job.State.Final() && isDue(job.expires)
		switch {
		case job.Job.Keep == moment && (expires || job.Job.State.Final()):
			m.s.awaitGone(id)
			m.remove(id)
		case expires:
			m.s.await(id, store.Failed)
			m.fail(job, storage.CauseOther, "the job expired: there was no reply within its ttl", interval{job.expires.from, m.s.now()})
		case job.Job.State == store.Scheduled && isDue(job.runAt):
			m.s.await(id, store.Pending)
			m.wake(job)
		}
	}
}

// matches holds a job to the model. A time that has been seen may not move afterwards.
func (m *model) matches(got store.Job) {
	m.s.report.Helper()
	job := m.jobs[got.ID]
	equal(m.s, "the model has job "+got.ID.String(), job != nil, true)
	within := func(name string, at time.Time, bounds *interval) time.Time {
		m.s.between(name+" of a job that is "+string(got.State), at, bounds.from, bounds.to)
		*bounds = exactly(at)
		return at
	}
	want := job.Job
	want.CreatedAt = within("CreatedAt", got.CreatedAt, &job.created)
	want.RunAt = within("RunAt", got.RunAt, &job.runAt)
	want.StartedAt = within("StartedAt", got.StartedAt, &job.started)
	want.FinishedAt = within("FinishedAt", got.FinishedAt, &job.finished)
	want.ExpiresAt = within("ExpiresAt", got.ExpiresAt, &job.expires)
	m.s.sameJob("the job", got, want)
}

// waitingSince is the earliest RunAt among the first pending job of each priority.
func (m *model) waitingSince(service string) time.Time {
	firsts := slices.CompactFunc(m.queue(service), func(a, b *modelJob) bool { return a.Job.Priority == b.Job.Priority })
	if len(firsts) == 0 {
		return time.Time{}
	}
	return slices.MinFunc(firsts, func(a, b *modelJob) int { return a.runAt.from.Compare(b.runAt.from) }).runAt.from
}

func (m *model) compare(t *rapid.T) {
	s := m.s
	m.waitOutMoments()
	s.sameSet("all jobs", s.list(store.Filter{Limit: 20}, func(page store.Page) {
		for _, job := range page.Jobs {
			m.matches(job)
		}
	}), slices.Collect(maps.Keys(m.jobs))...)

	listed := s.services()
	for _, name := range modelServices {
		if m.used(name).Jobs == 0 && !m.paused[name] {
			continue
		}
		equal(s, name+" is listed", len(listed) > 0, true)
		got := listed[0]
		listed = listed[1:]
		equal(s, "the service", got.Name, name)
		equal(s, name+" is paused", got.Paused, m.paused[name])
		equal(s, name+" bytes", got.Bytes, m.used(name).Bytes)
		equal(s, name+" WaitingSince", got.WaitingSince.UTC(), m.waitingSince(name).UTC())
		for _, state := range store.States() {
			equal(s, name+" "+string(state), got.Counts.Of(state), int64(len(m.inState(name, state))))
		}
	}
	equal(s, "services too many", len(listed), 0)

	if len(m.seen) > 0 {
		id := m.mostlyTried(t)
		job := m.jobs[id]
		if job == nil {
			s.isGone(id)
			return
		}
		s.hasRequest(id, job.Request)
		if job.Job.State == store.Done {
			s.hasReply(id, job.Reply)
		}
		if s.full != nil {
			m.compareDetail(job)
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

// mostlyTried prefers the jobs that have been claimed.
func (m *model) mostlyTried(t *rapid.T) uuid.UUID {
	tried := slices.DeleteFunc(m.inState("", store.States()...), func(job *modelJob) bool { return len(job.tokens) == 0 })
	if len(tried) > 0 && pick(t, "tried", true, true, false) {
		return pick(t, "tried job", tried...).Job.ID
	}
	return m.anyID(t)
}
