package freelanceserver

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

// rig is a server whose titanic.status echoes, and whose other services
// hold each request until the test answers it.
type rig struct {
	*Server
	t           *testing.T
	loop        *socket.Loop
	endpoint    string
	held        chan held
	undelivered chan []string // of titanic.work
}

type held struct {
	body  []string
	reply func([][]byte)
}

func start(t *testing.T, config Config, adjust func(*Server)) *rig {
	r := &rig{t: t, held: make(chan held, 100), undelivered: make(chan []string, 100)}
	hold := func(body [][]byte, reply func([][]byte)) { r.held <- held{testkit.Strings(body), reply} }
	config.Endpoint, config.Log = cmp.Or(config.Endpoint, testkit.AnyPort), testkit.Log(t)
	r.loop, _ = testkit.Loop(t, func(loop *socket.Loop) {
		var err error
		r.Server, err = Start(loop, config, []link.Service{
			{Name: wire.ServiceStatus, Handler: func(body [][]byte, reply func([][]byte)) { reply(append(testkit.Frames("200"), body...)) }},
			{Name: wire.ServiceRequest, Handler: hold},
			{Name: wire.ServiceWait, Handler: hold},
			{Name: wire.ServiceWork, Handler: hold, Undelivered: func(reply [][]byte) { r.undelivered <- testkit.Strings(reply) }},
		})
		testkit.Must(t, err)
		if r.endpoint = r.Endpoint(); adjust != nil {
			adjust(r.Server)
		}
	})
	return r
}

func (r *rig) do(f func()) { testkit.Must(r.t, r.loop.Do(r.t.Context(), f)) }

func (r *rig) outstanding() (n int) {
	r.do(func() { n = r.working.count + r.waiting.count + r.outbox.Count() })
	return n
}

func (r *rig) dial() *testkit.Peer {
	return testkit.Dial(r.t, r.endpoint, socket.Options{Type: socket.Dealer})
}

func (r *rig) next() held { return testkit.Receive(r.t, "a request", r.held) }

func (r *rig) answer(h held, frames ...string) { r.do(func() { h.reply(testkit.Frames(frames...)) }) }

func expectRefusal(t *testing.T, client *testkit.Peer, control, status string, code wire.Code, text string) {
	t.Helper()
	if got := client.Receive(); len(got) != 4 || got[0] != control || got[1] != status || got[2] != string(code) || !strings.Contains(got[3], text) {
		t.Errorf("got %.200q, want %s %s about %q", got, status, code, text)
	}
}

func TestEveryClientsFraming(t *testing.T) {
	client := start(t, Config{}, nil).dial()
	for _, c := range []struct{ send, want []string }{
		{[]string{"PING"}, []string{"PONG"}},
		{[]string{"", "PING"}, []string{"", "PONG"}},
		{[]string{"\x00\xff", "titanic.status", "", "a", ""}, []string{"\x00\xff", "200", "", "a", ""}},
		{[]string{"PING", "titanic.status", "a"}, []string{"PING", "200", "a"}},
		{[]string{"", "titanic.status", "a"}, []string{"", "200", "a"}},
		{[]string{"", "7", "titanic.status", "a"}, []string{"", "7", "200", "a"}},
		{[]string{"", "", "titanic.status", "a"}, []string{"", "", "200", "a"}},
		{[]string{"7", "", "titanic.status", "a"}, []string{"7", "200", "a"}},
	} {
		client.Send(c.send...)
		client.Expect(c.want...)
	}
}

func TestRouterClientAddressesThePublicEndpoint(t *testing.T) {
	_, port, _ := strings.Cut(testkit.FreeAddress(t), ":")
	for name, config := range map[string]Config{
		"any port":  {},
		"host name": {Endpoint: "tcp://localhost:" + port},
		"given":     {Identity: "tcp://jobs.example:5560"},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, config, nil)
			identity := cmp.Or(config.Identity, config.Endpoint, r.endpoint)
			client := testkit.Dial(t, r.endpoint, socket.Options{Type: socket.Router})
			testkit.Until(t, "the server is known by its identity", func() bool {
				return client.Do(func(s *socket.Socket) error { return s.Send(testkit.Frames(identity, "PING")) }) == nil
			})
			client.Expect(identity, "PONG")
			client.Send(identity, "1", "titanic.status", "a")
			client.Expect(identity, "1", "200", "a")
		})
	}
}

func TestWildcardStandsForLoopback(t *testing.T) {
	for host, want := range map[string]string{"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1", "192.0.2.1": "192.0.2.1"} {
		testkit.Same(t, publicHost(host), want)
	}
}

func TestStartErrors(t *testing.T) {
	taken := start(t, Config{}, nil).endpoint
	testkit.Loop(t, func(loop *socket.Loop) {
		_, err := Start(loop, Config{Endpoint: taken}, nil)
		testkit.WantIs(t, err, syscall.EADDRINUSE)
		for _, config := range []Config{{Endpoint: "5560"}, {Endpoint: testkit.AnyPort, Identity: "server-1"}} {
			_, err := Start(loop, config, nil)
			testkit.WantError(t, err, "not an endpoint")
		}
	})
}

func TestRefusals(t *testing.T) {
	client := start(t, Config{MaxSize: 1024}, nil).dial()
	client.Send("1", "echo", "a")
	expectRefusal(t, client, "1", "400", wire.CodeInvalid, `no service "echo"`)
	client.Send("hello")
	expectRefusal(t, client, "hello", "400", wire.CodeInvalid, "titanic.request, titanic.status")
	client.Send(append([]string{"2", "titanic.status"}, make([]string, socket.MaxFrames)...)...)
	expectRefusal(t, client, "2", "400", wire.CodeTooLarge, "65536 frames")
}

func TestOnlyClientKeysMayCall(t *testing.T) {
	keys := brokertest.NewKeys(t)
	r := start(t, Config{Curve: keys.Server}, nil)
	ask := func(key *curve.Client) *testkit.Peer {
		peer := testkit.Dial(t, r.endpoint, socket.Options{Type: socket.Dealer, Client: key})
		peer.Send("1", "titanic.status")
		return peer
	}
	ask(keys.Client).Expect("1", "200")
	expectRefusal(t, ask(keys.Worker), "1", "400", wire.CodeInvalid, "may not send requests")
}

func TestWorkNeedsAWorkersKeyAndDelaysNothing(t *testing.T) {
	keys := brokertest.NewKeys(t)
	r := start(t, Config{Curve: keys.Server}, func(s *Server) { s.working.maxCount, s.leasing.maxCount = 1, 1 })
	client := testkit.Dial(t, r.endpoint, socket.Options{Type: socket.Dealer, Client: keys.Client})
	worker := testkit.Dial(t, r.endpoint, socket.Options{Type: socket.Dealer, Client: keys.Worker})
	worker.Send("1", "titanic.work", "{}")
	first := r.next()
	client.Send("2", "titanic.work", "{}")
	expectRefusal(t, client, "2", "400", wire.CodeInvalid, "may not work")
	worker.Send("3", "titanic.work", "{}")
	expectRefusal(t, worker, "3", "500", wire.CodeFull, "too many")
	r.answer(first, "200")
	worker.Expect("1", "200")
}

func TestJobsForAWorkerThatHasLeftComeBack(t *testing.T) {
	r := start(t, Config{}, nil)
	worker := r.dial()
	worker.Send("1", "titanic.work", "{}")
	call := r.next()
	worker.Close()
	testkit.Until(t, "the server sees that it has left", func() bool {
		r.answer(call, "200", "jobs")
		return len(r.undelivered) > 0
	})
	testkit.Same(t, <-r.undelivered, []string{"200", "jobs"})
}

func TestRequestsOverTheBoundWaitTheirTurn(t *testing.T) {
	for name, adjust := range map[string]func(*Server){
		"count": func(s *Server) { s.working.maxCount = 2 },
		"bytes": func(s *Server) { s.working.maxBytes = 1500 },
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, Config{}, adjust)
			client := r.dial()
			const requests = 20
			for i := range requests {
				client.Send(strconv.Itoa(i), "titanic.request", strings.Repeat("x", 1000))
			}
			for i := range requests {
				testkit.Until(t, "the budget is used", func() bool { return r.outstanding() >= min(2, requests-i) })
				if n := r.outstanding(); n > 2 {
					t.Fatalf("%d requests are held", n)
				}
				r.answer(r.next(), "200")
				client.Expect(strconv.Itoa(i), "200")
			}
		})
	}
}

func TestWaitsDelayNothing(t *testing.T) {
	r := start(t, Config{}, func(s *Server) { s.working.maxCount, s.waiting.maxCount = 2, 5 })
	client := r.dial()
	for _, want := range []string{"60000", "60000", "60000", "60000", "60000", "0"} {
		client.Send("w", "titanic.wait", "id", "60000")
		testkit.Same(t, r.next().body[1], want)
	}
	client.Send("1", "titanic.status")
	client.Expect("1", "200")
}

func TestDrainTurnsAwayNewRequestsAndAnswersOldOnes(t *testing.T) {
	r := start(t, Config{}, nil)
	client := r.dial()
	client.Send("1", "titanic.request", "a")
	first := r.next()
	r.do(r.Drain)
	client.Send("2", "titanic.request", "b")
	expectRefusal(t, client, "2", "500", wire.CodeStorage, "stopping")
	client.Send("PING")
	client.Expect("PONG")
	r.answer(first, "200")
	client.Expect("1", "200")
	testkit.Same(t, r.outstanding(), 0)
}

// stall has a client that reads nothing ask for far more than the queues hold.
func stall(r *rig, requests int) *testkit.Peer {
	client := testkit.Dial(r.t, r.endpoint, socket.Options{Type: socket.Dealer, ReceiveQueue: 1, SendQueue: requests + 1})
	testkit.Must(r.t, client.Do(func(s *socket.Socket) error { s.Pause(true); return nil }))
	for i := range requests {
		client.Send(strconv.Itoa(i), "titanic.status", strings.Repeat("x", 32<<10))
	}
	client.Send("last", "titanic.request")
	r.answer(r.next(), "200")
	return client
}

func TestSlowReaderLosesNoReply(t *testing.T) {
	r := start(t, Config{}, nil)
	client := stall(r, 1000)
	if r.outstanding() == 0 {
		t.Fatal("no reply is held")
	}
	other := r.dial()
	other.Send("PING")
	other.Expect("PONG")
	testkit.Must(t, client.Do(func(s *socket.Socket) error { s.Pause(false); return nil }))
	for i := range 1000 {
		testkit.Same(t, client.Receive()[0], strconv.Itoa(i))
	}
}

func TestReplyThatCannotBeHeldIsRefused(t *testing.T) {
	client := stall(start(t, Config{}, func(s *Server) { s.maxHeld = 1 << 20 }), 1000)
	testkit.Must(t, client.Do(func(s *socket.Socket) error { s.Pause(false); return nil }))
	statuses := map[string]int{}
	for range 1000 {
		statuses[client.Receive()[1]]++
	}
	if statuses["200"] == 0 || statuses["500"] == 0 {
		t.Errorf("the statuses are %v", statuses)
	}
}

func TestHeldRepliesAreBoundedAndGoWithTheirClient(t *testing.T) {
	r := start(t, Config{}, func(s *Server) { s.maxHeld = 16 << 10 })
	client := stall(r, 1000)
	if n := r.outstanding(); n > 64 {
		t.Errorf("%d replies are held in 16 KiB", n)
	}
	client.Close()
	testkit.Until(t, "nothing is held", func() bool { return r.outstanding() == 0 })
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"", "PING", "|PING", "1|known|a", "|1|known", "1||known|a", "|known|"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, joined string) {
		frames := append([]string{"route"}, strings.Split(joined, "|")...)
		r := parse(testkit.Frames(frames...), func(service []byte) bool { return string(service) == "known" })
		envelope, body := testkit.Strings(r.envelope), testkit.Strings(r.body)
		if len(envelope) == 0 || !slices.Equal(envelope, frames[:len(envelope)]) || !slices.Equal(body, frames[len(frames)-len(body):]) {
			t.Errorf("%q has the envelope %q and the body %q", frames, envelope, body)
		}
	})
}
