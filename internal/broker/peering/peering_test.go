package peering_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/peering"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
)

func with(config peering.Config) brokertest.Extension {
	return func(router *routing.Router) error { return peering.Start(router, config) }
}

// start runs a broker whose heartbeats are too rare to find anything out.
func start(t *testing.T, endpoint string, peers ...string) *brokertest.Rig {
	t.Helper()
	return brokertest.Start(t, broker.Config{Endpoint: endpoint, Heartbeat: time.Hour}, with(peering.Config{Peers: peers}))
}

// eachWay runs a test with the connection made by either broker, and by both.
func eachWay(t *testing.T, test func(t *testing.T, home, away *brokertest.Rig)) {
	for _, way := range []string{"home lists away", "away lists home", "both list both"} {
		t.Run(way, func(t *testing.T) {
			t.Parallel()
			a, b := testkit.FreeEndpoint(t), testkit.FreeEndpoint(t)
			lists := map[string][2][]string{
				"home lists away": {{b}, nil}, "away lists home": {nil, {a}}, "both list both": {{a, b}, {a, b}},
			}[way]
			test(t, start(t, a, lists[0]...), start(t, b, lists[1]...))
		})
	}
}

func TestWorkGoesToAPeer(t *testing.T) {
	eachWay(t, func(_ *testing.T, home, away *brokertest.Rig) {
		client, dispatcher := home.Connect(), home.Link()
		dispatcher.Watch("s")
		dispatcher.Want("up true", "s has 0")
		client.Ask("s", "", "early", "")
		worker := away.Worker("s")
		worker.Echo("", "early", "")
		client.WantReply("s", "", "early", "")
		client.Call("mmi.service", "s", "200")
		client.Call("mmi.workers", "s", "200", "1")

		dispatcher.Send(1, "s", "job")
		worker.Echo("job")
		dispatcher.Want("s has 1", "started 1", "replied 1 [job]")
		dispatcher.Send(2, "s", "fatal")
		worker.Take("fatal")
		worker.Close()
		dispatcher.Want("started 2", "lost 2 worker gone", "s has 0")
	})
}

func TestOwnWorkersComeFirstAndPeersTakeTheOverflow(t *testing.T) {
	eachWay(t, func(_ *testing.T, home, away *brokertest.Rig) {
		near, far, client := home.Worker("s"), away.Worker("s"), home.Connect()
		home.AwaitWorkers("s", 2)
		client.Queue("s", "1", "2", "3")
		address := near.Take("1")
		far.Take("2")
		near.Answer(address, "1")
		near.Take("3")
	})
}

func TestABusyPeerGivesTurnsToABrokerWithNoWorkers(t *testing.T) {
	eachWay(t, func(_ *testing.T, home, away *brokertest.Rig) {
		worker, local := away.Worker("s"), away.Connect()
		for range 10 {
			local.Ask("s", "local")
		}
		away.AwaitQueued("s", 9)
		home.Connect().Ask("s", "passed")
		away.AwaitQueued("s", 10)
		worker.Echo("local")
		worker.Echo("local")
		worker.Take("passed")
	})
}

func TestRequestsComeBackFromAPeerThatDies(t *testing.T) {
	eachWay(t, func(t *testing.T, home, away *brokertest.Rig) {
		first, second, client, dispatcher := away.Worker("s"), away.Worker("s"), home.Connect(), home.Link()
		client.Ask("s", "x")
		first.Take("x")
		dispatcher.Send(1, "s", "job")
		second.Take("job")
		dispatcher.Want("up true", "started 1")
		away.Stop()
		dispatcher.Want("lost 1 worker gone")
		home.AwaitWorkers("s", 0)

		start(t, away.Endpoint, home.Endpoint).Worker("s").Echo("x")
		client.WantReply("s", "x")
	})
}

func TestAListedPeerIsJoinedAgainAfterItsRestart(t *testing.T) {
	away := start(t, "")
	home := start(t, "", away.Endpoint)
	for range 2 {
		away.Worker("s")
		home.AwaitWorkers("s", 1)
		away.Stop()
		home.AwaitWorkers("s", 0)
		away = start(t, away.Endpoint)
	}
}

func TestAQueuedRequestComesBackWhenThePeerLosesItsWorkers(t *testing.T) {
	away := start(t, "")
	home, worker := start(t, "", away.Endpoint), away.Worker("s")
	away.Link().Send(1, "s", "long")
	worker.Take("long")
	client := home.Connect()
	client.Ask("s", "x")
	away.AwaitQueued("s", 1)
	worker.Close()
	home.AwaitQueued("s", 1)
	home.Worker("s").Echo("x")
	client.WantReply("s", "x")
}

func TestASilentPeerIsDroppedAndJoinedAgain(t *testing.T) {
	t.Parallel()
	away := start(t, "")
	proxy := brokertest.NewProxy(t, away.Endpoint)
	home := brokertest.Start(t, broker.Config{Heartbeat: 250 * time.Millisecond}, with(peering.Config{Peers: []string{proxy.Endpoint}}))
	away.EchoWorker("s")
	home.AwaitWorkers("s", 1)
	proxy.Cut(true)
	client := home.Connect()
	client.Ask("s", "x")
	home.AwaitLog("it is silent")
	proxy.Cut(false)
	client.WantReply("s", "x")
}

func TestWorkMakesOneHop(t *testing.T) {
	c := start(t, "")
	b := start(t, "", c.Endpoint)
	a := start(t, "", b.Endpoint)
	far, near := c.Worker("s"), b.Worker("s")
	b.AwaitWorkers("s", 2)
	a.AwaitWorkers("s", 1)
	b.Connect().Ask("s", "keeps it busy")
	address := near.Take("keeps it busy")
	a.Connect().Ask("s", "x")
	b.AwaitQueued("s", 1)
	b.Connect().Ask("s", "its own")
	far.Echo("its own")
	near.Answer(address, "done")
	near.Take("x")
}

func serveTitanic(rig *brokertest.Rig, answer string) {
	rig.Serve("titanic.reply", func(_ [][]byte, reply func([][]byte)) { reply(testkit.Frames(answer)) })
}

func TestTitanicIsReachedThroughOnePeer(t *testing.T) {
	first, second := start(t, ""), start(t, "")
	lone := start(t, "", second.Endpoint, first.Endpoint)
	padded := "first" + strings.Repeat(".", 4096)
	serveTitanic(first, padded)
	lone.AwaitWorkers("titanic.reply", 1)
	serveTitanic(second, "second")
	second.Worker("marker")
	lone.AwaitWorkers("marker", 1)

	// More than a connection's queue holds.
	client := lone.Connect()
	for range 3000 {
		client.Ask("titanic.reply", padded)
	}
	for range 3000 {
		client.WantReply("titanic.reply", padded)
	}
	first.Stop()
	client.Ask("titanic.reply")
	client.WantReply("titanic.reply", "second")
}

func TestABrokerWithItsOwnTitanicKeepsItsRequests(t *testing.T) {
	away := start(t, "")
	home := start(t, "", away.Endpoint)
	home.Worker("titanic.reply").Close()
	home.AwaitWorkers("titanic.reply", 0)
	serveTitanic(away, "400")
	away.Worker("marker")
	home.AwaitWorkers("marker", 1)

	client := home.Connect()
	client.Ask("titanic.reply", "id")
	client.Call("mmi.service", "titanic.reply", "404")
	home.Worker("titanic.reply").Take("id")
}

func TestAMeshUnderLoadAnswersEachRequestOnce(t *testing.T) {
	endpoints := []string{testkit.FreeEndpoint(t), testkit.FreeEndpoint(t), testkit.FreeEndpoint(t)}
	var clients []brokertest.Peer
	for i, endpoint := range endpoints {
		rig := start(t, endpoint, endpoints...)
		for range i {
			rig.EchoWorker("echo")
		}
		clients = append(clients, rig.Connect())
	}
	const count = 500
	for n := range count {
		for i, client := range clients {
			client.Ask("echo", strconv.Itoa(i), strconv.Itoa(n))
		}
	}
	for i, client := range clients {
		seen := map[string]bool{}
		for range count {
			reply := client.Next()
			if reply[3] != strconv.Itoa(i) || seen[reply[4]] {
				t.Fatalf("client %d got %q", i, reply)
			}
			seen[reply[4]] = true
		}
		client.Sync()
	}
}

func TestOnlyOperatorsPeer(t *testing.T) {
	keys := brokertest.NewKeys(t)
	away := brokertest.Start(t, broker.Config{Curve: keys.Server}, with(peering.Config{}))
	away.ConnectAs(keys.Worker).Command(brokertest.Ready, "s")
	peers := []string{away.Endpoint}

	refused := brokertest.Start(t, broker.Config{Heartbeat: 20 * time.Millisecond}, with(peering.Config{Peers: peers, Curve: keys.Client}))
	away.AwaitLog("may not peer")
	refused.AwaitLog("does not answer")
	start(t, "", peers...).AwaitLog("cannot share work")

	brokertest.Start(t, broker.Config{}, with(peering.Config{Peers: peers, Curve: keys.Operator})).AwaitWorkers("s", 1)
	brokertest.Start(t, broker.Config{Curve: keys.Server}, with(peering.Config{Peers: peers})).AwaitWorkers("s", 1)
	refused.AwaitWorkers("s", 0)
}

func TestABrokerThatDoesNotPeer(t *testing.T) {
	home := start(t, "", brokertest.Start(t, broker.Config{}).Endpoint)
	home.AwaitLog("it does not peer")
	testkit.WantError(t, home.Try(with(peering.Config{Peers: []string{"5555"}})), "--peer")
}

func TestAPeerThatSendsAMalformedMessageIsDropped(t *testing.T) {
	rig := start(t, "")
	peer := rig.Connect()
	peer.Call("mmi.peer", "ping", "bye")
	peer.Ask("mmi.peer", "hello", "other")
	peer.Next()
	peer.Ask("mmi.peer", "a later version's command")
	peer.Ask("mmi.peer", "reply", "7", "to nothing")
	peer.Ask("mmi.peer", "offer", "s", "1", "1", "1")
	rig.AwaitWorkers("s", 1)
	peer.Ask("mmi.peer", "offer", "s", "-1")
	peer.WantReply("mmi.peer", "bye")
	rig.AwaitWorkers("s", 0)
}

func TestAJobKeepsItsMarkAtAPeer(t *testing.T) {
	away := brokertest.Start(t, broker.Config{Heartbeat: 200 * time.Millisecond}, with(peering.Config{}), func(router *routing.Router) error {
		router.Lease = 0
		return nil
	})
	dispatcher, job := start(t, "", away.Endpoint).Link(), brokertest.Job(1, "s", "x")
	dispatcher.Watch("s")
	dispatcher.Want("up true", "s has 0")
	dispatcher.SendJob(job)
	worker := away.Register("s", "far")
	address := worker.Take(brokertest.Enveloped(job)...)
	dispatcher.Want("s has 1 with leases", "started 1", "silent 1")
	testkit.Same(t, dispatcher.Worker(1), link.Worker{Name: "far", Leases: true})
	worker.Command(brokertest.Heartbeat)
	worker.Answer(address, "y")
	dispatcher.Want("alive 1", "replied 1 [y]")
}

func TestAnOlderPeerGetsAJobAsAPlainRequest(t *testing.T) {
	rig := start(t, "")
	peer, dispatcher, job := rig.Connect(), rig.Link(), brokertest.Job(1, "s", "x")
	peer.Ask("mmi.peer", "hello", "old")
	peer.Next()
	peer.Ask("mmi.peer", "offer", "s", "1", "1", "1")
	job.Envelope = true
	dispatcher.SendJob(job)
	peer.WantReply("mmi.peer", append([]string{"queue", "1", "s"}, brokertest.Enveloped(job)...)...)
	peer.Ask("mmi.peer", "started", "1")
	peer.Ask("mmi.peer", "lost", "1", "worker-gone")
	dispatcher.Want("up true", "started 1", "lost 1 worker gone")
	testkit.Same(t, dispatcher.Worker(1), link.Worker{Name: "peer-old"})
	peer.Sync()
}

func TestARetryAvoidsItsWorkerAcrossPeers(t *testing.T) {
	for _, badIsAway := range []bool{true, false} {
		away := start(t, "")
		home := start(t, "", away.Endpoint)
		rigs := map[bool]*brokertest.Rig{true: away, false: home}
		bad, dispatcher := rigs[badIsAway].Worker("s"), home.Link()
		for id := range link.RequestID(3) {
			dispatcher.Send(id, "s", "x")
			bad.Fail("x")
		}
		good := rigs[!badIsAway].Worker("s")
		home.AwaitWorkers("s", 2)
		name := dispatcher.Worker(0).Name
		dispatcher.Retry(3, "s", name, "1")
		address := good.Take("1")
		dispatcher.Retry(4, "s", name, "2")
		dispatcher.Send(5, "s", "new")
		bad.Echo("new")
		good.Answer(address, "1")
		good.Take("2")
	}
}
