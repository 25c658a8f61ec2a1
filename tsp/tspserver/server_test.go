package tspserver

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/server/waiters"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/testing/tsptest"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// rig calls a Server's handlers directly, over a real store. It allows one full wait.
type rig struct {
	tsptest.Client
	*Server
	store    store.Store
	handlers map[string]link.Handler
}

func newRig(t *testing.T) *rig {
	jobs, err := store.Open(t.Context(), t.TempDir(), store.Options{})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = jobs.Close() }) // a test may have closed it
	loop, _ := testkit.Loop(t, func(*socket.Loop) {})
	s := New(loop, Config{Store: jobs, Rules: admission.Rules{MaxSize: 1000}, Waiters: waiters.New(jobs)})
	r := &rig{Server: s, store: jobs, handlers: map[string]link.Handler{}}
	for _, service := range s.Services(2) {
		r.handlers[service.Name] = service.Handler
	}
	r.T, r.Call = t, func(service string, body ...string) []string { return r.send(service, body...)() }
	var running sync.WaitGroup
	running.Go(func() { s.Run(t.Context()) })
	t.Cleanup(running.Wait)
	return r
}

// send starts a request, and returns a function that waits for its reply.
func (r *rig) send(service string, body ...string) func() []string {
	replies := make(chan []string, 1)
	r.loop.Post(func() {
		r.handlers[service](testkit.Frames(body...), func(reply [][]byte) { replies <- testkit.Strings(reply) })
	})
	return func() []string { return testkit.Receive(r, "the reply from "+service, replies) }
}

func TestUUIDSpellings(t *testing.T) {
	r := newRig(t)
	id := r.Request("absent", "x")
	dashed := strings.Join([]string{id[:8], id[8:12], id[12:16], id[16:20], id[20:]}, "-")
	for _, spelling := range []string{strings.ToUpper(id), dashed, strings.ToUpper(dashed)} {
		r.Want(r.Call(wire.ServiceReply, spelling), "300")
	}
	for _, junk := range []string{"", "nope", strings.Repeat("g", 32), id[:31], id + "0", strings.Repeat("0", 32)} {
		r.Want(r.Call(wire.ServiceReply, junk), "400")
		r.Want(r.Call(wire.ServiceStatus, junk), "400")
		r.Want(r.Call(wire.ServiceWait, junk, "1000"), "400")
		r.Want(r.Call(wire.ServiceCancel, junk), "400")
		r.Want(r.Call(wire.ServiceClose, junk), "200")
	}
}

func TestBadRequestsAreRefusedAndStoreNothing(t *testing.T) {
	r := newRig(t)
	for _, frames := range [][]string{
		{"s"}, {"", "x"}, {"a\x00b", "x"}, {"a\u0085b", "x"}, {strings.Repeat("s", 256), "x"}, {"mmi.service", "x"}, {"titanic.request", "s", "x"},
	} {
		r.WantRefusal(r.Call(wire.ServiceRequest, frames...), "400", wire.CodeInvalid)
		r.WantRefusal(r.Call(wire.ServiceSubmit, append([]string{""}, frames...)...), "400", wire.CodeInvalid)
		r.WantRefusal(r.Call(wire.ServiceBatch, append([]string{""}, frames...)...), "400", wire.CodeInvalid)
	}
	for options, named := range map[string]string{
		`{"colour":1}`: "colour", `{"delay":5}`: "delay", `{"priority":"high"}`: "priority", `{"max_attempts":0}`: "max_attempts",
		`{"ttl":"-1s"}`: "ttl", `{"run_at":"tomorrow"}`: "run_at", `{"key":"\udc80"}`: "key", `[]`: "JSON object",
	} {
		testkit.WantText(t, r.WantRefusal(r.Call(wire.ServiceSubmit, options, "s", "x"), "400", wire.CodeInvalid), named)
	}
	for _, service := range []string{wire.ServiceRequest, wire.ServiceSubmit, wire.ServiceBatch, wire.ServiceFlow} {
		r.WantRefusal(r.Call(service), "400", wire.CodeInvalid)
	}
	const sound, unknown = `{"service":"s","frames":["x"]}`, `"0123456789abcdef0123456789abcdef"`
	testkit.WantText(t, r.WantRefusal(r.Call(wire.ServiceSubmit, `{"after":[`+unknown+`]}`, "s", "x"), "400", wire.CodeInvalid), `"after"`, unknown[1:33])
	for _, last := range []string{`{}`, `{"service":"s","frames":["x"],"options":{"after":[` + unknown + `]}}`} {
		r.WantRefusal(r.Call(wire.ServiceFlow, `{"jobs":[`+sound+`,`+last+`]}`), "400", wire.CodeInvalid)
	}
	r.WantRefusal(r.Call(wire.ServiceFlow, `{"jobs":[`+strings.Repeat(sound+`,`, 1000)+sound+`]}`), "400", wire.CodeTooLarge)
	wide := `{"after":[` + strings.Repeat(unknown+",", wire.MaxAfter-1) + unknown + `]}`
	r.WantRefusal(r.Call(wire.ServiceBatch, append([]string{wide, "s"}, tsptest.Numbers(11)...)...), "400", wire.CodeTooLarge)
	if services, err := r.store.Services(t.Context()); err != nil || len(services) > 0 {
		t.Errorf("the store has %v, %v", services, err)
	}
	id := r.Request("s", "x")
	for _, limit := range [][]string{nil, {""}, {"-1"}, {"1s"}} {
		r.WantRefusal(r.Call(wire.ServiceWait, append([]string{id}, limit...)...), "400", wire.CodeInvalid)
	}
}

func TestKeysMakeSubmitsRepeatable(t *testing.T) {
	r := newRig(t)
	const key = `{"key":"order-17"}`
	id := r.Submit(key, "a", "b")
	r.Want([]string{r.Submit(key, "a", "b")}, id)
	r.WantRefusal(r.Call(wire.ServiceSubmit, key, "s", "ab"), "400", wire.CodeInvalid)
	batch := r.Call(wire.ServiceBatch, key, "other", "a", "b")
	r.Want(r.Call(wire.ServiceBatch, key, "other", "a", "b"), "200", batch[1], batch[2])
	r.Want(r.Call(wire.ServiceClose, id), "200")
	testkit.Same(t, r.Submit(key, "c") == id, false) // a closed job frees its key
}

func TestARepeatedSubmitLeavesACoalescedJobAlone(t *testing.T) {
	r := newRig(t)
	for gather, want := range map[string][]string{"true": {"a", "b"}, "false": {"b"}} {
		var id string
		for _, frame := range []string{"a", "b", "a"} {
			id = r.Submit(fmt.Sprintf(`{"coalesce":%q,"gather":%s,"key":%q}`, gather, gather, gather+frame), frame)
		}
		body, err := r.store.Request(t.Context(), uuid.MustParse(id))
		testkit.Must(t, err)
		r.Want(testkit.Strings(body), want...)
	}
}

func TestWaitEndsWithItsJob(t *testing.T) {
	r := newRig(t)
	for verdict, want := range map[store.Verdict][]string{store.Succeed: {"200", "re"}, store.Fail: {"400", "failed", "why"}} {
		r.Want(r.Call(wire.ServiceWait, r.Request("other", "x"), "1"), "300")
		wait := r.send(wire.ServiceWait, r.Request("s", "x"), "60000")
		claims, err := r.store.Claim(t.Context(), "s", 1, 1000)
		testkit.Must(t, err)
		testkit.Must(t, r.store.Settle(t.Context(), []store.Outcome{
			{ID: claims[0].Job.ID, Verdict: verdict, Reply: testkit.Frames("re"), Reason: "why"},
		}))
		r.Want(wait(), want...)
	}
}

func TestCancelFailsOnlyAJobThatHasNotEnded(t *testing.T) {
	r := newRig(t)
	done, open := r.Request("s", "x"), r.Request("s", "y")
	claims, err := r.store.Claim(t.Context(), "s", 1, 1000)
	testkit.Must(t, err)
	testkit.Must(t, r.store.Settle(t.Context(), []store.Outcome{{ID: claims[0].Job.ID, Reply: testkit.Frames("re")}}))
	r.WantRefusal(r.Call(wire.ServiceCancel, open, done), "400", wire.CodeInvalid)
	testkit.Same(t, r.Status(open).State, wire.StatePending)

	wait := r.send(wire.ServiceWait, open, "60000")
	for _, id := range []string{done, open, open} {
		r.Want(r.Call(wire.ServiceCancel, id), "200")
	}
	testkit.WantText(t, r.WantRefusal(wait(), "400", wire.CodeFailed), "cancelled")
	r.Want(r.Call(wire.ServiceReply, done), "200", "re")
}

// The waits are longer than a test's own, so one that is not cut short fails it.
func TestWaitsAreCutShortWhenTooManyHurriedOrDraining(t *testing.T) {
	r := newRig(t)
	id := r.Request("s", "x")
	for _, cutShort := range []func(){r.HurryWaiters, func() { r.Drain(func() {}) }} {
		full := r.send(wire.ServiceWait, id, "60000")
		r.Want(r.Call(wire.ServiceWait, id, "60000"), "300")
		r.loop.Post(cutShort)
		r.Want(full(), "300")
	}
	r.Want(r.Call(wire.ServiceWait, id, "60000"), "300")
}

func TestDrainWaitsForRequestsAtTheStore(t *testing.T) {
	r := newRig(t)
	events := make(chan string, 2)
	r.loop.Post(func() {
		r.handleRequest(testkit.Frames("s", "x"), func(reply [][]byte) { events <- string(reply[0]) })
		r.Drain(func() { events <- "drained" })
	})
	r.Want([]string{testkit.Receive(t, "the reply", events), testkit.Receive(t, "the drain", events)}, "200", "drained")
}

func TestAStoreErrorIsNeverTakenForAnUnknownJob(t *testing.T) {
	r := newRig(t)
	id := r.Request("s", "x")
	testkit.Must(t, r.store.Close())
	for _, service := range []string{wire.ServiceRequest, wire.ServiceReply, wire.ServiceStatus, wire.ServiceWait} {
		r.WantRefusal(r.Call(service, id, "60000"), "500", wire.CodeStorage)
	}
	r.WantRefusal(r.Call(wire.ServiceCancel, id), "500", wire.CodeStorage)
	r.Want(r.Call(wire.ServiceClose, id), "500")
}
