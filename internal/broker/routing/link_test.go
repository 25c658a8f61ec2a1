package routing_test

import (
	"strconv"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
)

// hold serves a name in process, and hands out for each request a function that echoes its first frame.
func hold(rig *brokertest.Rig, name string) <-chan func() string {
	held := make(chan func() string, 1<<15)
	rig.Serve(name, func(body [][]byte, reply func([][]byte)) {
		held <- func() string {
			rig.Do(func() { reply(body[:1]) })
			return string(body[0])
		}
	})
	return held
}

func TestAFullHandlerQueuesFairlyAndDelaysNoOther(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	full, waits := hold(rig, "full"), hold(rig, "titanic.wait")
	flooder, other := rig.Connect(), rig.Connect()
	for range 4100 {
		flooder.Ask("full", "flood")
	}
	for range 10_000 {
		flooder.Ask("titanic.wait", "wait")
	}
	flooder.Sync()
	other.Queue("full", "other")
	testkit.Same(t, rig.Service("full"), routing.ServiceStats{Name: "full", Workers: 1, Busy: 4096, Queued: 5, InProcess: true})
	testkit.Same(t, len(waits), 10_000)
	(<-full)()
	(<-full)()
	for range 4095 {
		<-full
	}
	testkit.Same(t, (<-full)(), "other")
	other.WantReply("full", "other")
}

func TestAHandlerIsBoundedInBytes(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	held, client, big := hold(rig, "s"), rig.Connect(), strings.Repeat("x", 33<<20)
	for range 2 {
		client.Ask("s", "big", big)
	}
	client.Ask("s", "small")
	rig.AwaitQueued("s", 1)
	(<-held)()
	rig.AwaitQueued("s", 0)
}

func TestRepliesGoOutAfterStopServing(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	held, client := hold(rig, "s"), rig.Connect()
	client.Ask("s", "1")
	finish := testkit.Receive(t, "the request", held)
	rig.Do(rig.Broker.StopServing)
	client.Queue("s", "2")
	finish()
	rig.Stop()
	client.WantReply("s", "1")
	testkit.Same(t, len(held), 0)
}

func TestLink(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	dispatcher := rig.Link()
	dispatcher.Watch("s")
	dispatcher.Want("up true", "s has 0")
	worker := rig.Worker("s")
	dispatcher.Want("s has 1")

	rig.Do(func() {
		l := dispatcher.Link
		for id := range link.RequestID(6) {
			l.Send(link.Request{ID: id, Service: "s", Body: testkit.Frames(strconv.Itoa(int(id)))})
		}
		if l.Withdraw(0) || !l.Withdraw(1) || l.Withdraw(1) || l.Withdraw(99) {
			t.Error("only a queued request can be withdrawn, and only once")
		}
		l.Forget(2)
		testkit.Same(t, dispatcher.Unread(), 0)
	})
	worker.Echo("0")
	dispatcher.Want("started 0", "replied 0 [0]", "started 3")

	rig.Do(func() { dispatcher.Link.Forget(3) })
	worker.Echo("3")
	worker.Answer(worker.Take("4"), make([]string, socket.MaxFrames)...)
	dispatcher.Want("started 4", "lost 4 too large", "started 5")

	worker.Take("5")
	worker.Close()
	dispatcher.Want("lost 5 worker gone", "s has 0")
	rig.Do(func() { dispatcher.Link.Watch("s", false) })
	rig.Worker("s").Sync()
	dispatcher.Send(6, "mmi.service", "x")
	dispatcher.Want("lost 6 unsent")
}

func TestGoingPassiveEndsEveryRequest(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker, dispatcher := rig.Worker("s"), rig.Link()
	dispatcher.Watch("s")
	dispatcher.Send(1, "s", "running")
	dispatcher.Send(2, "s", "queued")
	dispatcher.Want("up true", "s has 1", "started 1")

	rig.Do(func() { rig.Broker.SetActive(false) })
	dispatcher.Want("up false")
	dispatcher.Send(3, "s", "while down")
	dispatcher.Want("lost 3 unsent")
	worker.Echo("running")
	worker.Sync()

	rig.Do(func() { rig.Broker.SetActive(true) })
	dispatcher.Want("up true", "s has 1")
	worker.Sync()
}
