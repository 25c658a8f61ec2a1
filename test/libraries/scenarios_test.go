package libraries

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

var scenarios = map[string]func(*scenario){
	"bodies and types":      bodiesAndTypesComeBackWhole,
	"options":               everyOptionReachesTheServer,
	"batches":               batchesAndConcurrentCallsKeepTheirOwnAnswers,
	"flows":                 flowsPassRepliesOn,
	"errors":                errorsHaveTypes,
	"lost answers":          aLostAnswerStoresNothingTwice,
	"servers":               clientsAndWorkersMoveAlongTheirList,
	"tokens":                tokensGiveRights,
	"tls":                   onlyATrustedServerIsUsed,
	"outcomes":              handlersChooseTheirOutcomes,
	"cancel and time limit": aCancelAndATimeLimitStopTheHandler,
	"blocked handler":       aBlockedHandlerKeepsItsLease,
	"killed worker":         aKilledWorkersJobIsRetried,
	"concurrency":           aWorkerTakesNoMoreThanItCanStart,
	"graceful stop":         aStopFinishesJobsAndTakesNoMore,
	"stop after grace":      aStopHandsBackWhatOutlastsTheGrace,
	"restart":               jobsAndCallsOutliveARestart,
}

// runScenarios tests the library whose driver this command starts.
func runScenarios(t *testing.T, command ...string) {
	// Scenarios mostly wait, so more run at once than t.Parallel would allow on a small machine.
	var running sync.WaitGroup
	slots := make(chan struct{}, 6)
	for name, run := range scenarios {
		slots <- struct{}{}
		running.Go(func() {
			defer func() { <-slots }()
			t.Run(name, func(t *testing.T) { run(newScenario(t, command)) })
		})
	}
	running.Wait()
}

const (
	unknownUUID = "0123456789abcdef0123456789abcdef"
	shortLease  = 3 // seconds
)

func bodiesAndTypesComeBackWhole(s *scenario) {
	s.serve()
	c := s.client(config{})
	s.worker(config{}, "echo", "add", "meta")
	for _, body := range []string{"hello", "", "\x00\xff\xfe", "é😀\u2028\"\\\n", "\ufeffmark", "\xed\xa0\x80", strings.Repeat("\x00large\xff", 150_000)} {
		c.wantReply(c.submit("echo", body, nil), body)
	}
	testkit.Same(s, c.send("add", object{"a": 20, "b": 22}).ok().Sum, 42)

	var typed struct{ Sum int }
	testkit.Must(s, json.Unmarshal(c.about("wait", c.submit("add", `{"a": 1, "b": 2}`, nil)).ok().Reply, &typed))
	testkit.Same(s, typed.Sum, 3)
	c.about("wait", c.submit("add", "not JSON", object{"max_attempts": 1})).want("failed")

	meta, got := map[string]string{"order": "17", "näme": "\"x\""}, map[string]string{}
	testkit.Must(s, json.Unmarshal(c.about("wait", c.submit("meta", "", object{"meta": meta})).ok().Reply, &got))
	testkit.Same(s, got, meta)

	testkit.Must(s, c.stdin.Close())
	c.wantExit(0)
}

func everyOptionReachesTheServer(s *scenario) {
	s.serve()
	c := s.client(config{})
	options := object{
		"key": "k", "delay": 3600, "priority": -5, "timeout": 1.5, "time_limit": 120, "max_attempts": 7, "ttl": 7200, "keep": 60,
		"envelope": true, "group": "g", "ordered": true, "meta": object{"a": "b"},
	}
	first := c.submit("idle", "x", options)
	r := s.report(first)
	testkit.Same(s, fmt.Sprintln(r.Key, r.Priority, r.Timeout, r.TimeLimit, r.MaxAttempts, r.Keep, r.Envelope, r.Group, r.Ordered, r.Meta),
		"k -5 1.5s 2m0s 7 1m0s true g true {\"a\":\"b\"}\n")
	testkit.Same(s, r.RunAt.Sub(r.CreatedAt).Round(time.Minute), time.Hour)
	testkit.Same(s, r.ExpiresAt.Sub(r.CreatedAt).Round(time.Minute), 2*time.Hour)
	testkit.Same(s, c.submit("idle", "x", options), first)
	testkit.Same(s, c.about("status", first).ok().State, "scheduled")

	r = s.report(c.submit("idle", "x", object{"run_at": "2100-01-02T03:04:05Z", "after": []string{first}, "when": "ended", "inputs": true}))
	testkit.Same(s, fmt.Sprintln(r.RunAt.UTC().Format(time.RFC3339), r.WaitingFor, r.When, r.Inputs), "2100-01-02T03:04:05Z ["+first+"] ended true\n")

	replaced, gathered := c.submit("join", "old", object{"coalesce": "c"}), c.submit("join", "a", object{"coalesce": "g", "gather": true})
	testkit.Same(s, c.submit("join", "new", object{"coalesce": "c"}), replaced)
	testkit.Same(s, c.submit("join", "b", object{"coalesce": "g", "gather": true}), gathered)
	s.worker(config{}, "join")
	c.wantReply(replaced, "new")
	c.wantReply(gathered, "a+b")
}

func batchesAndConcurrentCallsKeepTheirOwnAnswers(s *scenario) {
	s.serve()
	c, w := s.client(config{}), s.worker(config{Concurrency: 4}, "echo")
	const n = 100
	bodies := make([][]byte, n)
	var submits, waits []pending
	for i := range bodies {
		bodies[i] = fmt.Append(nil, "job ", i)
		submits = append(submits, c.send("submit", job("echo", string(bodies[i]), nil)))
	}
	refused := c.send("submit", job("echo", "x", object{"after": []string{unknownUUID}}))
	uuids := c.send("batch", object{"service": "echo", "bodies": bodies, "options": object{"priority": 3}}).ok().UUIDs
	testkit.Same(s, len(uuids), n)
	testkit.Same(s, s.report(uuids[n-1]).Priority, 3)
	for _, submit := range submits {
		uuids = append(uuids, submit.ok().UUIDs[0])
	}
	refused.want("invalid", unknownUUID)
	for _, uuid := range uuids {
		waits = append(waits, c.about("wait", uuid))
	}
	for i, wait := range waits {
		testkit.Same(s, string(wait.ok().Reply), string(bodies[i%n]))
	}
	testkit.Same(s, s.counts(), api.Counts{Done: 2 * n})
	testkit.Until(s, "each job has started once", func() bool { return w.starts("") == 2*n })
}

func step(name, service, body string, options object) object {
	request := job(service, body, options)
	request["name"] = name
	return request
}

func flowsPassRepliesOn(s *scenario) {
	s.serve()
	c := s.client(config{})
	s.worker(config{Concurrency: 2}, "echo", "join", "fail")
	flow := []object{
		step("a", "echo", "A", nil), step("b", "echo", "B", nil), step("c", "join", "C", object{"after": []string{"b", "a"}, "inputs": true}),
		step("d", "fail", "broken", nil), step("e", "echo", "E", object{"after": []string{"d"}}),
		step("f", "echo", "F", object{"after": []string{"d"}, "when": "ended"}),
	}
	uuids := c.send("flow", object{"key": "report", "jobs": flow}).ok().UUIDs
	testkit.Same(s, c.send("flow", object{"key": "report", "jobs": flow}).ok().UUIDs, uuids)
	c.wantReply(uuids[2], "C+B+A")
	c.about("wait", uuids[4]).want("failed", uuids[3])
	c.wantReply(uuids[5], "F")

	c.send("flow", object{"jobs": []object{step("a", "echo", "A", nil), step("b", "titanic.own", "B", nil)}}).want("invalid")
	testkit.Same(s, s.counts(), api.Counts{Done: 4, Failed: 2})
}

func errorsHaveTypes(s *scenario) {
	s.serve("--max-size", "1000", "--max-jobs", "2")
	c := s.client(config{RetryFor: 3600}) // so that a refusal which is repeated never comes
	c.send("submit", job("titanic.own", "x", nil)).want("invalid")
	c.send("submit", job("idle", "x", object{"ordered": true})).want("invalid", "group")
	c.send("submit", job("idle", strings.Repeat("x", 1001), nil)).want("too-large")
	uuid := c.submit("idle", "x", object{"key": "k"})
	c.send("submit", job("idle", "other", object{"key": "k"})).want("invalid")
	c.submit("idle", "x", nil)
	c.send("submit", job("idle", "x", nil)).want("full")

	c.send("wait", object{"uuid": uuid, "timeout": 0.2}).want("timeout")
	c.about("cancel", uuid).ok()
	c.about("wait", uuid).want("failed", "cancelled")
	status := c.about("status", uuid).ok()
	testkit.Same(s, status.State, "failed")
	testkit.WantText(s, status.LastError, "cancelled")

	c.about("close", uuid).ok()
	c.about("close", uuid).ok()
	for _, op := range []string{"wait", "status", "cancel"} {
		c.about(op, uuid).want("unknown")
	}
	s.client(config{Servers: []string{"http://" + testkit.FreeAddress(s)}, RetryFor: 0.3}).send("submit", job("idle", "x", nil)).want("unavailable")
}

func aLostAnswerStoresNothingTwice(s *scenario) {
	s.serve()
	for op, request := range map[string]object{
		"submit": job("idle", "x", nil),
		"batch":  {"service": "idle", "bodies": testkit.Frames("a", "b")},
		"flow":   {"jobs": []object{step("a", "idle", "a", nil), step("b", "idle", "b", nil)}},
	} {
		s.client(config{Servers: []string{s.losingFirstAnswer()}}).send(op, request).ok()
	}
	testkit.Same(s, s.counts(), api.Counts{Pending: 5})
}

func clientsAndWorkersMoveAlongTheirList(s *scenario) {
	s.serve()
	other := testkit.FreeAddress(s)
	list := config{Servers: []string{"http://" + other, s.failingProxy(), s.url + "/"}}
	c := s.client(list)
	s.worker(list, "echo")
	c.wantReply(c.submit("echo", "at the last", nil), "at the last")

	s.killServer()
	s.listenAt(other)
	s.serve()
	c.wantReply(c.submit("echo", "at the first", nil), "at the first")
}

func tokensGiveRights(s *scenario) {
	const clientToken, workerToken = "client-0123456789abcdef", "worker-0123456789abcdef"
	s.serve("--http-client-token-file", s.write("client", []byte(clientToken)), "--http-worker-token-file", s.write("worker", []byte(workerToken)))
	c := s.client(config{Token: clientToken})
	s.worker(config{Token: workerToken}, "echo")
	uuid := c.submit("echo", "hello", nil)
	c.wantReply(uuid, "hello")
	for _, op := range []string{"status", "cancel", "close"} {
		c.about(op, uuid).ok()
	}
	for token, refusal := range map[string]string{"": "unauthorized", workerToken: "forbidden"} {
		s.client(config{Token: token, RetryFor: 3600}).send("submit", job("echo", "x", nil)).want(refusal)
	}
	for token, refusal := range map[string]string{"wrong": "unauthorized", clientToken: "forbidden"} {
		w := s.worker(config{Token: token}, "echo")
		testkit.Same(s, w.awaitEvent("error", "").Error, refusal)
		w.wantExit(1)
	}
}

func onlyATrustedServerIsUsed(s *scenario) {
	certificate, key := s.certificate()
	s.serve("--http-tls-cert", certificate, "--http-tls-key", key)
	s.url = "https://" + s.address
	c, w := s.client(config{CA: certificate}), s.worker(config{CA: certificate}, "echo")
	c.wantReply(c.submit("echo", "secret", nil), "secret")
	w.signal(syscall.SIGTERM)
	w.wantExit(0)

	s.client(config{RetryFor: 3600}).send("submit", job("echo", "x", nil)).want("unavailable", "certificate")
	w = s.worker(config{}, "echo")
	testkit.Same(s, w.awaitEvent("error", "").Error, "unavailable")
	w.wantExit(1)
}

func handlersChooseTheirOutcomes(s *scenario) {
	s.serve()
	c, w := s.client(config{}), s.worker(config{}, "fail", "throw", "later", "snooze", "echo")
	failed, thrown := c.submit("fail", "no such user", nil), c.submit("throw", "out of range", object{"max_attempts": 2})
	later, snoozed := c.submit("later", "rate limited", nil), c.submit("snooze", "", object{"max_attempts": 1})

	c.about("wait", failed).want("failed", "no such user")
	testkit.Same(s, c.about("status", failed).ok().Attempts, 1)

	c.about("wait", thrown).want("failed", "out of range")
	w.await("the second attempt", func(o output) bool { return o.UUID == thrown && o.Attempt == 2 })

	testkit.Until(s, "the retry is scheduled", func() bool { return s.report(later).State == wire.StateScheduled })
	r := s.report(later)
	testkit.WantText(s, r.LastError, "rate limited")
	testkit.Same(s, r.RunAt.Sub(r.StartedAt).Round(10*time.Minute), time.Hour)

	c.wantReply(snoozed, "half")
	testkit.Same(s, s.report(snoozed).Attempts, 1)
	c.wantReply(c.submit("echo", "it lives", nil), "it lives")
}

func aCancelAndATimeLimitStopTheHandler(s *scenario) {
	s.serve()
	c, w := s.client(config{}), s.worker(config{Concurrency: 1}, "hold", "echo")
	uuid := c.submit("hold", "", nil)
	w.awaitEvent("started", uuid)
	c.about("cancel", uuid).ok()
	testkit.Same(s, w.awaitEvent("stopped", uuid).Reason, "cancelled")
	c.about("wait", uuid).want("failed", "cancelled")

	uuid = c.submit("hold", "", object{"time_limit": 1.5, "max_attempts": 1})
	testkit.Same(s, w.awaitEvent("stopped", uuid).Reason, "time-limit")
	c.about("wait", uuid).want("failed")
	c.wantReply(c.submit("echo", "the slot is free", nil), "the slot is free")
}

// gate is the body of a "block" job, which runs until open is called.
func (s *scenario) gate(name string) (body string, open func()) {
	return filepath.Join(s.dir, name), func() { s.write(name, nil) }
}

// wantOnlyAttempt checks that a job ran once, and that no lease on it ran out.
func (s *scenario) wantOnlyAttempt(w *driver, uuid string) {
	s.Helper()
	testkit.Same(s, w.starts(uuid), 1)
	if r := s.report(uuid); r.Attempts != 1 || len(r.History) != 1 || r.History[0].Result != "succeeded" {
		s.Errorf("the job had %d attempts, with the history %+v", r.Attempts, r.History)
	}
}

func aBlockedHandlerKeepsItsLease(s *scenario) {
	s.serve()
	c, w := s.client(config{}), s.worker(config{Concurrency: 1, Lease: shortLease}, "block")
	gate, open := s.gate("gate")
	uuid := c.submit("block", gate, nil)
	testkit.Until(s, "the progress shows", func() bool { return c.about("status", uuid).ok().Progress == "blocked" })
	time.Sleep((shortLease + 2) * time.Second) // what is tested is that nothing happens
	testkit.Same(s, c.about("status", uuid).ok().State, "running")
	open()
	c.wantReply(uuid, "released")
	s.wantOnlyAttempt(w, uuid)
}

func aKilledWorkersJobIsRetried(s *scenario) {
	s.serve()
	c, w := s.client(config{}), s.worker(config{Lease: shortLease}, "hold")
	uuid := c.submit("hold", "", nil)
	w.awaitEvent("started", uuid)
	w.signal(syscall.SIGKILL)
	testkit.Same(s, s.worker(config{}, "hold").awaitEvent("started", uuid).Attempt, 2)
	if lost := s.report(uuid).History[0]; lost.Result != "lost" || lost.EndedAt.Sub(lost.StartedAt) >= wire.DefaultLease {
		s.Errorf("the first attempt, on a lease of %d s, was %+v", shortLease, lost)
	}
}

func aWorkerTakesNoMoreThanItCanStart(s *scenario) {
	s.serve()
	c := s.client(config{})
	cancelAll := func(uuids []string) {
		for _, uuid := range uuids {
			c.about("cancel", uuid).ok()
		}
	}
	batch := func(service string, n int) []string {
		return c.send("batch", object{"service": service, "bodies": testkit.Frames(make([]string, n)...)}).ok().UUIDs
	}
	held := batch("hold", 10)
	w := s.worker(config{Concurrency: 3}, "hold", "echo")
	testkit.Until(s, "three jobs run at once", func() bool { return w.starts("") >= 3 })
	testkit.Same(s, s.counts(), api.Counts{Running: 3, Pending: 7})
	cancelAll(held[3:])
	cancelAll(held[:3])

	// Quick jobs may earn it more, but it must not sit on the slow ones that follow.
	const quick = 300
	batch("echo", quick)
	testkit.Until(s, "the quick jobs are done", func() bool { return s.counts().Done == quick })
	held = batch("hold", 50)
	testkit.Until(s, "it holds three jobs", func() bool {
		return w.starts("") >= quick+6 && s.counts() == api.Counts{Running: 3, Pending: 47, Done: quick, Failed: 10}
	})
	testkit.Same(s, s.report(held[len(held)-1]).Attempts, 0)
}

func aStopFinishesJobsAndTakesNoMore(s *scenario) {
	s.serve()
	c, w := s.client(config{}), s.worker(config{Concurrency: 1}, "block", "echo")
	gate, open := s.gate("gate")
	uuid := c.submit("block", gate, nil)
	w.awaitEvent("started", uuid)
	next := c.submit("echo", "", nil)
	w.signal(syscall.SIGTERM)
	time.Sleep(time.Second) // a worker shows no sign of having heard
	open()
	w.wantExit(0)
	testkit.Same(s, s.report(uuid).State, wire.StateDone)
	testkit.Same(s, w.starts(next), 0)
	r := s.report(next)
	testkit.Same(s, fmt.Sprint(r.State, " ", r.Attempts), "pending 0")
}

func aStopHandsBackWhatOutlastsTheGrace(s *scenario) {
	s.serve()
	c, w := s.client(config{}), s.worker(config{Concurrency: 2, Grace: 0.2}, "hold")
	uuid := c.submit("hold", "", object{"max_attempts": 1})
	w.awaitEvent("started", uuid)
	w.signal(syscall.SIGTERM)
	testkit.Same(s, w.awaitEvent("stopped", uuid).Reason, "shutdown")
	w.wantExit(0)
	testkit.Same(s, s.report(uuid).State, wire.StatePending)
	testkit.Same(s, s.worker(config{}, "hold").awaitEvent("started", uuid).Attempt, 1)
}

func jobsAndCallsOutliveARestart(s *scenario) {
	// Both start before the server does.
	c, w := s.client(config{RetryFor: 60}), s.worker(config{Concurrency: 1}, "block", "echo")
	early := c.send("submit", job("echo", "early", nil))
	s.serve()
	c.wantReply(early.ok().UUIDs[0], "early")

	for _, endsDuringOutage := range []bool{true, false} {
		gate, open := s.gate(fmt.Sprint("gate-", endsDuringOutage))
		uuid := c.submit("block", gate, nil)
		w.awaitEvent("started", uuid)
		wait := c.about("wait", uuid)
		if endsDuringOutage {
			s.killServer()
			open()
		} else {
			s.server.Stop().Want(s, 0)
		}
		during := c.send("submit", job("echo", "during", nil))
		s.serve()
		stored := during.ok().UUIDs[0]
		open()
		testkit.Same(s, string(wait.ok().Reply), "released")
		s.wantOnlyAttempt(w, uuid)
		c.wantReply(stored, "during")
	}
}
