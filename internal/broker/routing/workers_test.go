package routing_test

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
)

func TestSilenceEndsOnlyIdleWorkers(t *testing.T) {
	rig := brokertest.Start(t, broker.Config{Heartbeat: 20 * time.Millisecond})
	client, busy, idle := rig.Connect(), rig.Connect(), rig.Connect()
	client.Queue("busy", "x")
	busy.Command(brokertest.Ready, "busy")
	address := busy.Take("x")

	idle.Command(brokertest.Ready, "idle")
	rig.AwaitLog(`dropped a silent worker" service=idle`)
	idle.Answer("nobody", "x")
	idle.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	idle.Command(brokertest.Heartbeat)
	idle.Want(brokertest.WorkerHeader, brokertest.Disconnect)

	for range 10 {
		busy.Expect("", brokertest.WorkerHeader, brokertest.Heartbeat)
	}
	busy.Answer(address, "late")
	client.WantReply("busy", "late")
}

func TestHeartbeatsKeepAnIdleWorker(t *testing.T) {
	rig := brokertest.Start(t, broker.Config{Heartbeat: 400 * time.Millisecond})
	rig.EchoWorker("live")
	rig.AwaitWorkers("live", 1)
	rig.Worker("silent")
	rig.AwaitWorkers("silent", 0)
	testkit.Same(t, rig.Service("live").Workers, 1)
}

func TestClosedConnectionsAreNoticed(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	busy, client := rig.Worker("s"), rig.Connect()
	rig.Worker("s").Close()
	rig.AwaitWorkers("s", 1)

	client.Ask("s", "x")
	busy.Take("x")
	busy.Close()
	rig.AwaitWorkers("s", 0)
	rig.Worker("s").Echo("x")
	client.WantReply("s", "x")
}

func TestAReplyJustBeforeTheCloseCounts(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	dispatcher := rig.Link()
	dispatcher.Want("up true")
	for id := range link.RequestID(5) {
		worker := rig.ConnectWith(socket.Options{Linger: testkit.Timeout})
		worker.Command(brokertest.Ready, "s")
		dispatcher.Send(id, "s", "x")
		address := worker.Take("x")
		// The broker stands still, and then finds the close with the reply far down its input.
		rig.Do(func() {
			for range 900 {
				worker.Command(brokertest.Heartbeat)
			}
			worker.Answer(address, "done")
			worker.Close()
		})
		dispatcher.Want(fmt.Sprint("started ", id), fmt.Sprintf("replied %d [done]", id))
		rig.AwaitWorkers("s", 0)
	}
}

func TestARequestThatKillsWorkersIsGivenUp(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	client := rig.Connect()
	die := func(worker brokertest.Peer) {
		worker.Take("poison")
		worker.Close()
		rig.AwaitWorkers("s", 0)
	}
	client.Queue("s", "poison", "good")
	die(rig.Worker("s"))
	second := rig.Worker("s")
	second.Echo("good")
	client.WantReply("s", "good")
	die(second)
	die(rig.Worker("s"))
	rig.AwaitDrops("workers_lost", 1)
	testkit.Same(t, len(rig.Stats().Services), 0)
}

func TestARequestOutlastsAWholePoolThatLeaves(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	var pool []brokertest.Peer
	for range 10 {
		pool = append(pool, rig.Worker("s"))
	}
	client := rig.Connect()
	client.Ask("s", "x")
	for _, worker := range pool {
		worker.Take("x")
		worker.Command(brokertest.Disconnect)
		worker.Sync()
	}
	rig.Worker("s").Echo("x")
	client.WantReply("s", "x")
}

func TestDisconnectsCountAsUnsentOnlySoOften(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	dispatcher := rig.Link()
	dispatcher.Want("up true")
	for n, loss := range []string{"unsent", "unsent", "unsent", "worker gone", "worker gone"} {
		worker := rig.Worker("s")
		dispatcher.Send(link.RequestID(n), "s", "x")
		worker.Take("x")
		worker.Command(brokertest.Disconnect)
		dispatcher.Want("started "+strconv.Itoa(n), fmt.Sprintf("lost %d %s", n, loss))
	}
}

func TestALateDisconnectCountsAsADeath(t *testing.T) {
	rig := brokertest.Start(t, broker.Config{Heartbeat: 20 * time.Millisecond})
	dispatcher, worker := rig.Link(), rig.Connect()
	dispatcher.Send(1, "s", "x")
	worker.Command(brokertest.Ready, "s")
	worker.Take("x")
	for range 3 {
		worker.Expect("", brokertest.WorkerHeader, brokertest.Heartbeat)
	}
	worker.Command(brokertest.Disconnect)
	dispatcher.Want("up true", "started 1", "lost 1 worker gone")
}

func TestARetiredWorkerGetsNothingMore(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	busy, idle, client := rig.Worker("s"), rig.Worker("s"), rig.Connect()
	client.Ask("s", "1")
	address := busy.Take("1")
	for _, worker := range []brokertest.Peer{busy, idle} {
		worker.Call("mmi.retire", "", "200")
	}
	client.Queue("s", "2")
	busy.Answer(address, "1")
	client.WantReply("s", "1")
	busy.Sync()
	idle.Sync()
	rig.Worker("s").Take("2")
}

func TestLeastRecentlyUsedWorkerIsNext(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	a, b, c, client := rig.Worker("s"), rig.Worker("s"), rig.Worker("s"), rig.Connect()
	client.Queue("s", "1", "2")
	first := a.Take("1")
	b.Echo("2")
	client.WantReply("s", "2")
	a.Answer(first, "1")
	client.WantReply("s", "1")
	for _, worker := range []brokertest.Peer{c, b, a} {
		client.Ask("s", "next")
		worker.Take("next")
	}
}
