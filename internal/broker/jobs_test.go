package broker_test

import (
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/server/brokerlink"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

// overSockets attaches a dispatcher as a server beside the broker does.
func overSockets(t *testing.T, rig *brokertest.Rig) *brokertest.Link {
	loop, _ := testkit.Loop(t, func(*socket.Loop) {})
	return brokertest.NewLink(t, loop, func(events link.Events) link.Link {
		b := brokerlink.New(loop, brokerlink.Config{Endpoint: rig.Endpoint, Heartbeat: time.Hour, Log: testkit.Log(t)})
		b.Link(events)
		if err := b.Start(nil); err != nil {
			t.Error(err)
		}
		return b
	})
}

// eachLink runs a test with the dispatcher in process, and beside the broker.
func eachLink(t *testing.T, config broker.Config, test func(*testing.T, *brokertest.Rig, *brokertest.Link)) {
	for name, attach := range map[string]func(*testing.T, *brokertest.Rig) *brokertest.Link{
		"built in": func(_ *testing.T, rig *brokertest.Rig) *brokertest.Link { return rig.Link() }, "beside": overSockets,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig := brokertest.Start(t, config, func(router *routing.Router) error {
				router.Lease = 0
				return nil
			})
			dispatcher := attach(t, rig)
			dispatcher.Want("up true")
			test(t, rig, dispatcher)
		})
	}
}

func TestWhoGetsTheEnvelopeAndWhatWorkersAreCalled(t *testing.T) {
	eachLink(t, brokertest.Quiet, func(t *testing.T, rig *brokertest.Rig, dispatcher *brokertest.Link) {
		stock, named := rig.Worker("stock"), rig.Register("s", "host7-4711")
		dispatcher.Watch("s")
		dispatcher.Want("s has 1 with leases")
		job := brokertest.Job(1, "s", "x")
		dispatcher.SendJob(job)
		named.Answer(named.Take(brokertest.Enveloped(job)...), "lost", "unsent")
		dispatcher.Want("started 1", "replied 1 [lost unsent]")
		testkit.Same(t, dispatcher.Worker(1), link.Worker{Name: "host7-4711", Leases: true})
		rig.Connect().RoundTrip(named.Echo, "s", "plain")

		dispatcher.Send(2, "stock", "x")
		stock.Answer(stock.Take("x"))
		dispatcher.Want("started 2", "replied 2 []")
		job = brokertest.Job(3, "stock", "x")
		job.Envelope = true
		dispatcher.SendJob(job)
		stock.Take(brokertest.Enveloped(job)...)
		if w := dispatcher.Worker(3); w.Leases || !regexp.MustCompile(`^[0-9a-f]{10}@127\.0\.0\.1$`).MatchString(w.Name) {
			t.Errorf("the stock worker is %+v", w)
		}
		rig.Do(func() {
			if list := rig.Broker.WorkerList(); len(list) != 2 || !list[0].Busy || list[1] != (routing.WorkerStats{Name: "host7-4711", Service: "s", Leases: true}) {
				t.Errorf("the workers are %+v", list)
			}
		})
	})
}

func TestBadRegistrations(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	peer := rig.Connect()
	peer.Call("mmi.broker", "titanic-jobs-1", "200", "active", "titanic-jobs-1")
	for _, body := range [][]string{{}, {"s"}, {"s", ""}, {"s", "a\x1bb"}, {"s", "\xff"}, {"s", strings.Repeat("n", 256)}, {"s", "n", "more"}} {
		peer.Ask("mmi.register", body...)
		testkit.Same(t, peer.Next()[3], "400")
	}
	peer.Ask("mmi.register", "mmi.x", "n")
	peer.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	twice := rig.Register("s", "n")
	twice.Ask("mmi.register", "s", "n")
	twice.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	rig.AwaitWorkers("s", 0)
}

func TestSignsOfLife(t *testing.T) {
	eachLink(t, broker.Config{Heartbeat: 100 * time.Millisecond}, func(t *testing.T, rig *brokertest.Rig, dispatcher *brokertest.Link) {
		worker := rig.Connect()
		tick := func() { worker.Expect("", brokertest.WorkerHeader, brokertest.Heartbeat) }
		dispatcher.Send(1, "s", "x")
		worker.Command(brokertest.Ready, "s")
		for range 3 { // these cross the request
			worker.Command(brokertest.Heartbeat)
		}
		address := worker.Take("x")
		dispatcher.Want("started 1")
		for range 7 {
			tick()
		}
		testkit.Same(t, dispatcher.Unread(), 0)

		worker.Command(brokertest.Heartbeat)
		dispatcher.Want("alive 1", "silent 1")
		worker.Command(brokertest.Heartbeat)
		worker.Answer(address, "y")
		dispatcher.Want("alive 1", "replied 1 [y]")

		dispatcher.Send(2, "frozen", "x")
		rig.Register("frozen", "w")
		dispatcher.Want("started 2", "silent 2")
	})
}

func TestAJobIsNeverSentAgain(t *testing.T) {
	eachLink(t, brokertest.Quiet, func(_ *testing.T, rig *brokertest.Rig, dispatcher *brokertest.Link) {
		dying, other := rig.Worker("s"), rig.Worker("s")
		dispatcher.Send(1, "s", "x")
		dying.Take("x")
		dying.Close()
		dispatcher.Want("started 1", "lost 1 worker gone")
		other.Sync()

		dispatcher.Send(2, "absent", "cancelled")
		rig.AwaitQueued("absent", 1)
		dispatcher.Forget(2)
		rig.AwaitQueued("absent", 0)
	})
}

func TestARetryWaitsForAnotherWorkerButNotForLong(t *testing.T) {
	eachLink(t, brokertest.Quiet, func(_ *testing.T, rig *brokertest.Rig, dispatcher *brokertest.Link) {
		first := rig.Worker("s")
		dispatcher.Send(1, "s", "x")
		first.Fail("x")
		name := dispatcher.Worker(1).Name
		dispatcher.Retry(2, "s", name, "alone")
		first.Echo("alone")
		dispatcher.Await("replied 2 [alone]")

		second := rig.Worker("s")
		dispatcher.Retry(3, "s", name, "elsewhere")
		second.Take("elsewhere")
		dispatcher.Retry(4, "s", name, "waits")
		rig.AwaitQueued("s", 1)
		first.Take("waits")
	})
}

func TestABadWorkerRestsAndComesBack(t *testing.T) {
	eachLink(t, brokertest.Quiet, func(t *testing.T, rig *brokertest.Rig, dispatcher *brokertest.Link) {
		good := rig.Worker("s")
		dispatcher.Send(0, "s", "x")
		good.Echo("x")
		dispatcher.Send(1, "s", "long")
		address := good.Take("long")
		bad := rig.Worker("s")
		var failedAt time.Time
		for id := range link.RequestID(3) {
			dispatcher.Send(2+id, "s", "x")
			failedAt = time.Now()
			bad.Fail("x")
			dispatcher.Await(fmt.Sprintf("replied %d [\x00TITANIC-RETRY broken]", 2+id))
		}
		rig.AwaitLog("resting a worker")
		rig.Connect().RoundTrip(bad.Echo, "s", "plain")

		dispatcher.Watch("s")
		dispatcher.Retry(5, "s", dispatcher.Worker(2).Name, "retry")
		dispatcher.Await("s has 3") // room for a job that the idle worker may have
		dispatcher.Send(6, "s", "trial")
		trial := bad.Take("trial")
		if rested := time.Since(failedAt); rested < 250*time.Millisecond {
			t.Errorf("it rested for %v", rested)
		}
		good.Answer(address, "done")
		good.Echo("retry")
		bad.Answer(trial, "mended")
		dispatcher.Await("s has 2")
	})
}

func TestAClientCannotPassATicketToAWorker(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker, stock, forged := rig.Register("s", "w"), rig.Worker("stock"), brokertest.Job(1, "s", "x")
	withTicket := brokertest.Enveloped(forged)
	forged.Job.Ticket = wire.Ticket{}
	rig.Connect().Ask("s", withTicket...)
	worker.Echo(brokertest.Enveloped(forged)...)
	rig.Link().Send(2, "stock", withTicket...)
	stock.Echo(brokertest.Enveloped(forged)...)
}

func TestRightsToTheJobServices(t *testing.T) {
	keys := brokertest.NewKeys(t)
	rig := brokertest.Start(t, broker.Config{Heartbeat: time.Hour, Curve: keys.Server})
	client, worker, operator := rig.ConnectAs(keys.Client), rig.ConnectAs(keys.Worker), rig.ConnectAs(keys.Operator)
	for service, peers := range map[string][2]brokertest.Peer{
		"titanic.work": {worker, client}, "titanic.cancel": {client, worker}, "titanic.flow": {client, worker},
	} {
		rig.Serve(service, func(body [][]byte, reply func([][]byte)) { reply(body) })
		peers[1].Ask(service, "x")
		peers[1].Sync()
		peers[0].Call(service, "x", "x")
		peers[0].Call("mmi.service", service, "200")
		operator.Call(service, "x", "x")
	}
	for _, peer := range []brokertest.Peer{client, worker} {
		peer.Ask("mmi.job", "1", "s", "{}", "", "", "0", "x")
		peer.Sync()
	}
	client.Ask("mmi.register", "s", "name")
	client.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	worker.Ask("mmi.register", "s", "name")
	worker.WantReply("mmi.register", "200")
	worker.Sync()
	testkit.Same(t, rig.Stats().Drops["forbidden"], 6)
}

func TestAServerHearsOfEveryJobThatIsDropped(t *testing.T) {
	rig := brokertest.Start(t, broker.Config{Heartbeat: time.Hour, Expiry: 10 * time.Millisecond})
	server, job := rig.Connect(), []string{"1", "s", "{}", "", "", "0", "x"}
	server.Ask("mmi.job")
	for n := 2; n <= len(job); n++ { // malformed, until the whole one expires
		server.Ask("mmi.job", job[:n]...)
		server.WantReply("mmi.job", "1", "lost", "unsent")
	}
	server.Ask("mmi.job", append(job, make([]string, socket.MaxFrames)...)...)
	server.WantReply("mmi.job", "1", "lost", "request-too-large")

	rig.Register("s", "w")
	server.Ask("mmi.job", job...)
	server.WantReply("mmi.job", "1", "started", "w", "1")
	server.Ask("mmi.job", "1")
	server.Sync()
	rig.Connect().Call("mmi.job", "1", "1", "lost", "worker-gone")
}

func TestJobsInAnUndeliveredAnswerAreHandedBack(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	ticket := wire.Ticket{ID: wire.ID{1}, Token: 2}
	answer := string(wire.WorkResponse{Jobs: []wire.WorkJob{{Ticket: ticket, Service: "s", Attempt: 1}}}.AppendJSON(nil))
	// The caller is also a worker, so that the broker is seen to notice its end.
	leave := func(caller brokertest.Peer) {
		caller.Close()
		rig.AwaitWorkers("other", 0)
	}

	server, caller := rig.Worker("titanic.work"), rig.Worker("other")
	caller.Ask("titanic.work", "call")
	address := server.Take("call")
	leave(caller)
	server.Answer(address, "200", answer)
	call, err := wire.ParseWork([]byte(server.Next()[5]))
	testkit.Must(t, err)
	testkit.Same(t, call.Outcomes, []wire.Outcome{{Ticket: ticket, Kind: wire.OutcomeSnooze}})

	held, undelivered := make(chan func([][]byte), 1), make(chan [][]byte, 1)
	rig.Do(func() {
		rig.Broker.Serve(link.Service{
			Name: "titanic.work", Handler: func(_ [][]byte, reply func([][]byte)) { held <- reply }, Undelivered: func(reply [][]byte) { undelivered <- reply },
		})
		rig.Broker.StopServing()
	})
	caller = rig.Worker("other")
	caller.Ask("titanic.work", "call")
	reply := testkit.Receive(t, "the call", held)
	leave(caller)
	rig.Do(func() { reply(testkit.Frames("200", answer)) })
	testkit.Same(t, testkit.Strings(testkit.Receive(t, "the answer", undelivered)), []string{"200", answer})
}
