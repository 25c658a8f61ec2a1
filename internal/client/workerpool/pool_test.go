package workerpool_test

import (
	"cmp"
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// rig is a pool whose handler is the test, and a broker that it drives by hand.
type rig struct {
	t        *testing.T
	broker   *testkit.Peer
	loop     *socket.Loop
	pool     *workerpool.Pool
	requests chan held
	changes  chan error
}

type held struct {
	body  [][]byte
	reply func(...string)
}

// newRig starts a broker too, unless config names one.
func newRig(t *testing.T, config workerpool.Config) *rig {
	r := &rig{t: t, requests: make(chan held, 100), changes: make(chan error, 1000)}
	if config.Endpoint == "" {
		r.broker = mdptest.Listen(t, "")
		config.Endpoint = r.broker.Endpoint
	}
	config.Heartbeat = cmp.Or(config.Heartbeat, time.Hour)
	config.Service, config.Log = "echo", testkit.Log(t)
	config.OnChange = func(err error) { r.changes <- err }
	r.loop, _ = testkit.Loop(t, func(loop *socket.Loop) {
		var err error
		r.pool, err = workerpool.Start(loop, config, func(body [][]byte, reply func([][]byte)) {
			r.requests <- held{body, func(frames ...string) { r.do(func() { reply(testkit.Frames(frames...)) }) }}
		})
		testkit.Must(t, err)
	})
	return r
}

func (r *rig) do(f func()) { testkit.Must(r.t, r.loop.Do(testkit.Context(r.t), f)) }

func (r *rig) next() (from string, m mdp.Message) {
	r.t.Helper()
	frames := testkit.Receive(r.t, "a message", r.broker.Messages).Frames
	m, err := mdp.Parse(frames[1:])
	testkit.Must(r.t, err)
	return string(frames[0]), m
}

// expect passes over heartbeats, unless it is for one.
func (r *rig) expect(kind mdp.Kind, body ...string) (from string) {
	r.t.Helper()
	for {
		from, m := r.next()
		if m.Kind == kind && slices.Equal(testkit.Strings(m.Body), body) {
			return from
		} else if m.Kind != mdp.Heartbeat {
			r.t.Fatalf("got %v %q, want %v %q", m.Kind, m.Body, kind, body)
		}
	}
}

func (r *rig) send(to string, m mdp.Message) {
	r.t.Helper()
	r.broker.Send(testkit.Strings(m.AppendFrames(testkit.Frames(to)))...)
}

func request(body ...string) mdp.Message {
	return mdp.Message{Kind: mdp.Request, Address: []byte("client"), Body: testkit.Frames(body...)}
}

func (r *rig) dispatch(to string, body ...string) held {
	r.t.Helper()
	r.send(to, request(body...))
	return testkit.Receive(r.t, "the handler's call", r.requests)
}

func (r *rig) stop() <-chan struct{} {
	done := make(chan struct{})
	r.do(func() { r.pool.Stop(func() { close(done) }) })
	return done
}

func (r *rig) trouble() error {
	for {
		if err := testkit.Receive(r.t, "a change", r.changes); err != nil {
			return err
		}
	}
}

func TestFramesPassUnchanged(t *testing.T) {
	r := newRig(t, workerpool.Config{})
	worker := r.expect(mdp.Ready)
	r.broker.Send(worker, "not", "MDP")
	for _, body := range [][]string{{"", "a", "", "\x00"}, {}} {
		got := r.dispatch(worker, body...)
		testkit.Same(t, testkit.Strings(got.body), body)
		got.reply(body...)
		if len(body) == 0 {
			body = []string{""}
		}
		r.expect(mdp.Reply, body...)
	}
}

func TestGrowsWhenBusyUpToMax(t *testing.T) {
	r := newRig(t, workerpool.Config{Min: 2, Max: 5})
	var holding []held
	for range 5 {
		holding = append(holding, r.dispatch(r.expect(mdp.Ready), "x"))
	}
	for _, h := range holding {
		h.reply("done")
		r.expect(mdp.Reply, "done") // and no sixth READY
	}
}

func TestBusyRegistrationOutlastsSilenceAndIdleOneDoesNot(t *testing.T) {
	r := newRig(t, workerpool.Config{Heartbeat: 100 * time.Millisecond})
	var worker string
	var job held
	for job.reply == nil { // on a slow machine the first registrations may expire
		worker = r.expect(mdp.Ready)
		_ = r.broker.Do(func(s *socket.Socket) error {
			return s.Send(testkit.Frames(worker, "", brokertest.WorkerHeader, brokertest.Heartbeat))
		})
		_ = r.broker.Do(func(s *socket.Socket) error { return s.Send(request("x").AppendFrames(testkit.Frames(worker))) })
		select {
		case job = <-r.requests:
		case <-time.After(5 * time.Second):
		}
	}
	for range 3 * mdp.Liveness {
		testkit.Same(t, r.expect(mdp.Heartbeat), worker) // a busy registration is not replaced
	}
	job.reply("done")
	r.expect(mdp.Reply, "done")
	if r.expect(mdp.Ready) == worker {
		t.Error("READY came on the old connection")
	}
	testkit.WantIs(t, r.trouble(), workerpool.ErrSilent)
}

func TestLateBrokerGetsOneReadyEachAndNothingStale(t *testing.T) {
	endpoint := testkit.FreeEndpoint(t)
	r := newRig(t, workerpool.Config{Endpoint: endpoint, Min: 3, Heartbeat: 20 * time.Millisecond})
	intervals := make(chan struct{})
	r.do(func() { r.loop.After(200*time.Millisecond, func() { close(intervals) }) })
	<-intervals
	r.broker = mdptest.Listen(t, endpoint)
	for registered := map[string]bool{}; len(registered) < 3; {
		from, m := r.next()
		if (m.Kind == mdp.Ready) == registered[from] {
			t.Fatalf("%v out of turn", m.Kind)
		}
		registered[from] = true
	}
}

func TestReplyIsNotSentToARestartedBroker(t *testing.T) {
	r := newRig(t, workerpool.Config{Min: 2})
	first, _ := r.expect(mdp.Ready), r.expect(mdp.Ready)
	orphan := r.dispatch(first, "old")
	r.broker.Close()
	_ = r.trouble()
	r.broker = mdptest.Listen(t, r.broker.Endpoint)
	r.dispatch(r.expect(mdp.Ready), "new").reply("new")
	r.expect(mdp.Reply, "new") // the orphan's registration stays busy until its handler is done
	orphan.reply("old")
	r.dispatch(r.expect(mdp.Ready), "newer").reply("newer")
	r.expect(mdp.Reply, "newer")
}

func TestRegistersAgainAfterDisconnect(t *testing.T) {
	r := newRig(t, workerpool.Config{})
	first := r.expect(mdp.Ready)
	r.send(first, mdp.Message{Kind: mdp.Disconnect})
	if r.expect(mdp.Ready) == first {
		t.Error("READY came on the old connection")
	}
}

func TestOversizeRequests(t *testing.T) {
	r := newRig(t, workerpool.Config{MaxSize: 1000})
	r.send(r.expect(mdp.Ready), request(strings.Repeat("x", 2000)))
	frame := strings.Repeat("x", 600)
	got := r.dispatch(r.expect(mdp.Ready), frame, frame, frame, frame)
	testkit.Same(t, len(got.body), 2) // the two that pass the bound
}

func TestStopServesWhatAStockBrokerHandsOver(t *testing.T) {
	// On a slow machine the pool may leave before the broker gets its turn.
	testkit.Until(t, "a request is served during a stop", func() bool { return stopUnderLoad(t) > 0 })
}

func stopUnderLoad(t *testing.T) (served int) {
	r := newRig(t, workerpool.Config{})
	worker := r.expect(mdp.Ready)
	job := r.dispatch(worker, "first")
	done := r.stop()
	select {
	case <-done:
		t.Fatal("stopped with a request in hand")
	default:
	}
	job.reply("first")
	r.expect(mdp.Reply, "first")
	// A broker with an endless queue must not keep the pool for ever.
	for ; ; served++ {
		_ = r.broker.Do(func(s *socket.Socket) error { return s.Send(request("more").AppendFrames(testkit.Frames(worker))) })
		select {
		case job = <-r.requests:
			job.reply("more")
			r.expect(mdp.Reply, "more")
		case <-done:
			r.broker.Await(socket.Disconnected)
			if len(r.broker.Messages) > 0 {
				t.Errorf("after %d more replies came %q", served, r.broker.Receive())
			}
			return served
		}
	}
}

func TestStopRetiresBeforeDisconnect(t *testing.T) {
	r := newRig(t, workerpool.Config{})
	worker := r.expect(mdp.Ready)
	job := r.dispatch(worker, "x")
	r.do(func() { r.pool.SetDisconnect(true) })
	done := r.stop()
	if _, m := r.next(); m.Service != mdp.MMIRetire {
		t.Fatalf("got %v, want %s", m, mdp.MMIRetire)
	}
	job.reply("done") // with the question unanswered, as a broker without 8/MMI leaves it
	r.expect(mdp.Reply, "done")
	r.expect(mdp.Disconnect)
	testkit.Receive(t, "the stop", done)
}

func TestStopWithoutABroker(t *testing.T) {
	r := newRig(t, workerpool.Config{Endpoint: testkit.FreeEndpoint(t), Disconnect: true})
	testkit.Receive(t, "the stop", r.stop())
}

func TestRefusalIsExplained(t *testing.T) {
	keys := brokertest.NewKeys(t)
	broker := testkit.Listen(t, "tcp://127.0.0.1:*", socket.Options{Type: socket.Router, Server: keys.Server})
	r := newRig(t, workerpool.Config{Endpoint: broker.Endpoint, Curve: keys.Refused["unlisted key"]})
	testkit.Until(t, "a refusal", func() bool { return errors.Is(r.trouble(), curve.ErrRefused) })

	r = newRig(t, workerpool.Config{Endpoint: broker.Endpoint, Curve: keys.Worker})
	r.broker = broker
	r.expect(mdp.Ready)
}

func TestShortageOfDescriptorsOnlyDelaysGrowth(t *testing.T) {
	r := newRig(t, workerpool.Config{Max: 2})
	worker := r.expect(mdp.Ready)

	var limit syscall.Rlimit
	testkit.Must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	restore := func() { testkit.Must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)) }
	defer restore()
	lowest, err := os.Open(os.DevNull)
	testkit.Must(t, err)
	tight := syscall.Rlimit{Cur: uint64(lowest.Fd()), Max: limit.Max}
	testkit.Must(t, lowest.Close())
	testkit.Must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &tight))

	for range 3 {
		r.dispatch(worker, "x").reply("done")
		r.expect(mdp.Reply, "done")
	}
	restore()
	r.expect(mdp.Ready)
}

func TestAJobDeclinedAtAStopStaysAwayFromStaleRegistrations(t *testing.T) {
	broker, requests := mdptest.Listen(t, ""), make(chan workerpool.Request, 1)
	r := &rig{t: t, broker: broker}
	r.loop, _ = testkit.Loop(t, func(loop *socket.Loop) {
		var err error
		config := workerpool.Config{Endpoint: broker.Endpoint, Service: "echo", Min: 2, Heartbeat: time.Hour}
		r.pool, err = workerpool.StartRequests(loop, config, func(q workerpool.Request) { requests <- q })
		testkit.Must(t, err)
	})
	r.expect(mdp.Ready)
	r.send(r.expect(mdp.Ready), request("x"))
	job := testkit.Receive(t, "the handler's call", requests)
	done := r.stop()
	r.do(func() {
		if sent, stale := job.Decline(nil); sent || stale < 2*time.Hour {
			t.Errorf("sent is %v and stale %v", sent, stale)
		}
	})
	testkit.Receive(t, "the stop", done)
}

func TestRegistersByNameOnceTheBrokerIsKnown(t *testing.T) {
	r := newRig(t, workerpool.Config{Name: "host-1", Disconnect: true})
	worker := r.expect(mdp.Ready) // the broker has said nothing in time
	job := r.dispatch(worker, "x")
	r.do(func() { r.pool.SetKnowsJobs(true) })
	job.reply("done")
	r.expect(mdp.Reply, "done")
	r.expect(mdp.Disconnect)
	worker = r.expect(mdp.Client, "echo", "host-1")

	r.send(worker, mdp.Message{Service: mdp.MMIRegister, Body: testkit.Frames(mdp.MMINotImplemented)})
	r.expect(mdp.Ready)
}
