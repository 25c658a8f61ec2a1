package pirate_test

import (
	"slices"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/pirate"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

const ready, heartbeat = "\x01", "\x02"

func start(t *testing.T, config broker.Config, interval time.Duration) (rig *brokertest.Rig, endpoint string) {
	t.Helper()
	rig = brokertest.Start(t, config, func(router *routing.Router) (err error) {
		endpoint, err = pirate.Start(router, pirate.Config{Service: "s", Endpoint: testkit.AnyPort, Heartbeat: interval})
		return err
	})
	return rig, endpoint
}

// worker sends what a Pirate worker would. A Simple one's frames have a REQ socket's empty frame first.
type worker struct {
	*testkit.Peer
	t      *testing.T
	prefix []string
}

func dial(t *testing.T, endpoint string, simple bool, options socket.Options) worker {
	options.Type = socket.Dealer
	w := worker{Peer: testkit.Dial(t, endpoint, options), t: t}
	if simple {
		w.prefix = []string{""}
	}
	return w
}

func (w worker) say(frames ...string) { w.Send(slices.Concat(w.prefix, frames)...) }

// take returns a request's address. Only a Paranoid worker puts up with heartbeats.
func (w worker) take(body ...string) string {
	w.t.Helper()
	got := w.Receive()
	for w.prefix == nil && slices.Equal(got, []string{heartbeat}) {
		got = w.Receive()
	}
	address := got[min(len(w.prefix), len(got)-1)]
	if !slices.Equal(got, slices.Concat(w.prefix, []string{address, ""}, body)) {
		w.t.Fatalf("received %q, want a request with %q", got, body)
	}
	return address
}

func (w worker) echo(body ...string) {
	w.t.Helper()
	w.say(slices.Concat([]string{w.take(body...), ""}, body)...)
}

func eachKind(t *testing.T, test func(t *testing.T, simple bool)) {
	t.Run("simple", func(t *testing.T) { test(t, true) })
	t.Run("paranoid", func(t *testing.T) { test(t, false) })
}

func TestAllKindsOfWorkerShareAService(t *testing.T) {
	rig, endpoint := start(t, brokertest.Quiet, time.Hour)
	var workers []worker
	for _, simple := range []bool{true, false} {
		workers = append(workers, dial(t, endpoint, simple, socket.Options{}))
		workers[len(workers)-1].say(ready)
		rig.AwaitWorkers("s", len(workers))
	}
	majordomo, client := rig.Worker("s"), rig.Connect()
	for _, body := range [][]string{{"x"}, {ready}, {heartbeat}, {""}, {"", "a", "", "b"}} {
		for _, echo := range []func(...string){workers[0].echo, workers[1].echo, majordomo.Echo} {
			client.RoundTrip(echo, "s", body...)
		}
	}
}

func TestADeathIsNoticedWithoutHeartbeats(t *testing.T) {
	eachKind(t, func(t *testing.T, simple bool) {
		rig, endpoint := start(t, broker.Config{}, time.Hour)
		join := func() worker {
			w := dial(t, endpoint, simple, socket.Options{})
			w.say(ready)
			rig.AwaitWorkers("s", 1)
			return w
		}
		join().Close()
		rig.AwaitWorkers("s", 0)

		client, busy := rig.Connect(), join()
		client.Ask("s", "x")
		busy.take("x")
		busy.Close()
		rig.AwaitWorkers("s", 0)
		join().echo("x")
		client.WantReply("s", "x")
	})
}

func TestOnlyParanoidWorkersHaveHeartbeats(t *testing.T) {
	rig, endpoint := start(t, broker.Config{}, 20*time.Millisecond)
	simple, paranoid, client := dial(t, endpoint, true, socket.Options{}), dial(t, endpoint, false, socket.Options{}), rig.Connect()
	simple.say(ready)
	rig.AwaitWorkers("s", 1)
	paranoid.say(ready)
	paranoid.Expect(heartbeat)
	rig.AwaitLog("dropped a silent worker")
	paranoid.say(heartbeat)
	for range 2 {
		client.RoundTrip(simple.echo, "s", "x")
	}
}

func TestAReplyFromBeforeARestartReachesNobodyAndFreesItsWorker(t *testing.T) {
	eachKind(t, func(t *testing.T, simple bool) {
		rig, endpoint := start(t, broker.Config{}, time.Hour)
		client, w := rig.Connect(), dial(t, endpoint, simple, socket.Options{})
		client.Queue("s", "new")
		w.say("someone", "", "old")
		w.echo("new")
		client.WantReply("s", "new")
	})
}

func TestAWorkerThatReturnsUnderItsIdentity(t *testing.T) {
	eachKind(t, func(t *testing.T, simple bool) {
		rig, endpoint := start(t, broker.Config{}, time.Hour)
		named := socket.Options{Identity: "w"}
		client, first := rig.Connect(), dial(t, endpoint, simple, named)
		first.say(ready)
		client.Ask("s", "1")
		first.take("1")

		restarted := dial(t, endpoint, simple, named)
		restarted.say(ready)
		address := restarted.take("1")
		first.Close()

		reconnected := dial(t, endpoint, simple, named)
		reconnected.say(address, "", "1")
		client.WantReply("s", "1")
		restarted.Close()
		client.RoundTrip(reconnected.echo, "s", "2")
	})
}

func TestOnlyAWorkersKeyServes(t *testing.T) {
	keys := brokertest.NewKeys(t)
	rig, endpoint := start(t, broker.Config{Curve: keys.Server}, time.Hour)
	dial(t, endpoint, false, socket.Options{Client: keys.Client}).say(ready)
	rig.AwaitDrops("forbidden", 1)
	w := dial(t, endpoint, false, socket.Options{Client: keys.Worker})
	w.say(ready)
	rig.ConnectAs(keys.Client).Ask("s", "x")
	w.take("x")
}

func TestBadSettings(t *testing.T) {
	rig, endpoint := start(t, broker.Config{}, 0)
	for want, config := range map[string]pirate.Config{
		"the broker's": {Service: "mmi.x", Endpoint: testkit.AnyPort},
		"in use":       {Service: "other", Endpoint: endpoint},
	} {
		err := rig.Try(func(router *routing.Router) error { _, err := pirate.Start(router, config); return err })
		testkit.WantError(t, err, want)
	}
}

func TestAPirateHasANameAndCanShowLife(t *testing.T) {
	rig, endpoint := start(t, broker.Config{}, 100*time.Millisecond)
	w, dispatcher, job := dial(t, endpoint, false, socket.Options{Identity: "A1B2"}), rig.Link(), brokertest.Job(1, "s", "x")
	job.Envelope = true
	dispatcher.SendJob(job)
	w.say(ready)
	w.take(brokertest.Enveloped(job)...)
	dispatcher.Want("up true", "started 1")
	testkit.Same(t, dispatcher.Worker(1).Name, "A1B2@127.0.0.1")
	for dispatcher.Unread() == 0 {
		w.Expect(heartbeat)
		w.say(heartbeat)
	}
	dispatcher.Want("alive 1")
}
