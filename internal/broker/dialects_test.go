package broker_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/peering"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// speaker is a client or worker in one dialect.
type speaker struct {
	brokertest.Peer
	t     *testing.T
	codec *dialect.Codec
}

func speak(t *testing.T, rig *brokertest.Rig, name mdp.Dialect) speaker {
	return speaker{rig.Connect(), t, dialect.Named(name)}
}

// say gives a message both the service "s" and an address, of which it uses one at most.
func (s speaker) say(kind mdp.Kind, body ...string) speaker {
	s.t.Helper()
	m := mdp.Message{Kind: kind, Service: "s", Address: []byte("client"), Body: testkit.Frames(body...)}
	s.Send(testkit.Strings(s.codec.Append(nil, m, dialect.ToBroker))...)
	return s
}

// want passes over heartbeats.
func (s speaker) want(kind mdp.Kind, body ...string) {
	s.t.Helper()
	for {
		m, err := s.codec.Parse(testkit.Frames(s.Receive()...), dialect.FromBroker)
		if testkit.Must(s.t, err); m.Kind == mdp.Heartbeat {
			continue
		}
		if m.Kind != kind || !testkit.SameFrames(m.Body, testkit.Frames(body...)) {
			s.t.Fatalf("received %v %.40q, want %v %.40q", m.Kind, m.Body, kind, body)
		}
		return
	}
}

func TestAnyClientReachesAnyWorker(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	for _, ofWorker := range dialect.All() {
		worker := speak(t, rig, ofWorker.Name).say(mdp.Ready)
		for _, ofClient := range dialect.All() {
			client := speak(t, rig, ofClient.Name).say(mdp.Client, "", "x")
			worker.want(mdp.Request, "", "x")
			want := []string{"last"}
			if ofWorker.HasPartials {
				if worker.say(dialect.Partial, "a", "b"); ofClient.HasPartials {
					client.want(dialect.ClientPartial, "a", "b")
				} else {
					want = []string{"a", "b", "last"}
				}
			}
			worker.say(mdp.Reply, "last")
			client.want(mdp.Client, want...)
		}
		worker.Send("not MDP")
		worker.want(mdp.Disconnect)
		rig.AwaitWorkers("s", 0)
	}
}

func TestARequestIsSentAgainOnlyIfNoPartWasPassedOn(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	dieHalfway := func() {
		worker := speak(t, rig, mdp.MDP02).say(mdp.Ready)
		worker.want(mdp.Request, "x")
		worker.say(dialect.Partial, "half").say(mdp.Disconnect)
		rig.AwaitWorkers("s", 0)
	}
	streaming := speak(t, rig, mdp.MDP02).say(mdp.Client, "x")
	dieHalfway()
	streaming.want(dialect.ClientPartial, "half")
	rig.AwaitDrops("workers_lost", 1)
	testkit.Same(t, rig.Service("s").Queued, 0)

	joining := speak(t, rig, mdp.MDP01).say(mdp.Client, "x")
	dieHalfway()
	rig.Worker("s").Echo("x")
	joining.want(mdp.Client, "x")
}

func TestAJobsPartsAreJoinedWithinTheLimit(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	rig.Do(func() { rig.Broker.MaxMessage = 1000 })
	dispatcher, worker := rig.Link(), speak(t, rig, mdp.ZProto).say(mdp.Ready)
	dispatcher.Send(1, "s", "x")
	worker.want(mdp.Request, "x")
	worker.say(dialect.Partial, strings.Repeat("x", 600)).say(dialect.Partial, strings.Repeat("x", 600))
	dispatcher.Want("up true", "started 1", "lost 1 too large")

	dispatcher.Send(2, "s", "y")
	worker.say(dialect.Partial, "more").say(mdp.Reply, "end").want(mdp.Request, "y")
	worker.say(dialect.Partial, "a").say(mdp.Reply, "b")
	dispatcher.Want("started 2", "replied 2 [a b]")

	dispatcher.Send(3, "s", "z")
	worker.want(mdp.Request, "z")
	worker.say(dialect.Partial, "a").say(mdp.Reply, "\x00TITANIC-RETRY", "why")
	dispatcher.Want("started 3", "replied 3 [\x00TITANIC-RETRY why]")
}

func TestNothingFollowsAPartThatASlowClientMissed(t *testing.T) {
	rig := brokertest.Start(t, broker.Config{Heartbeat: time.Hour, MaxQueued: 10})
	worker := speak(t, rig, mdp.MDP02).say(mdp.Ready)
	client := speaker{rig.ConnectWith(socket.Options{ReceiveQueue: 1}), t, worker.codec}
	pause(t, client.Peer, true)
	client.say(mdp.Client, "x")
	worker.want(mdp.Request, "x")
	padding := strings.Repeat("x", 8<<10)
	for n := 0; rig.Stats().Drops["client_slow"] == 0; worker.Sync() {
		for end := n + 100; n < end; n++ {
			worker.say(dialect.Partial, fmt.Sprint(n), padding)
		}
	}
	pause(t, client.Peer, false)
	parts := 0
	// An answer comes behind all that was held, but is itself dropped while that is too much.
	readUntilAnswerTo := func(service string) {
		testkit.Until(t, "an answer", func() (answered bool) {
			for client.Ask(service, "s"); len(client.Messages) > 0; {
				if got := client.Receive(); got[0] == "" {
					answered = answered || got[2] == service
				} else if parts++; got[3] != fmt.Sprint(parts-1) {
					t.Fatalf("part %d is %.20q", parts-1, got)
				}
			}
			return answered
		})
	}
	readUntilAnswerTo("mmi.service")
	worker.say(dialect.Partial, "after the gap").say(mdp.Reply, "end").Sync()
	readUntilAnswerTo("mmi.workers")
}

func TestPartsStreamThroughAPeer(t *testing.T) {
	far := brokertest.Start(t, brokertest.Quiet, func(rt *routing.Router) error { return peering.Start(rt, peering.Config{}) })
	near := brokertest.Start(t, brokertest.Quiet, func(rt *routing.Router) error {
		return peering.Start(rt, peering.Config{Peers: []string{far.Endpoint}})
	})
	worker, client := speak(t, far, mdp.Majortomo).say(mdp.Ready), speak(t, near, mdp.ZProto).say(mdp.Client, "x")
	worker.want(mdp.Request, "x")
	worker.say(dialect.Partial, "a")
	client.want(dialect.ClientPartial, "a")
	worker.say(mdp.Reply, "b")
	client.want(mdp.Client, "b")

	client.say(mdp.Client, "y")
	worker.want(mdp.Request, "y")
	worker.say(dialect.Partial, "a").say(mdp.Disconnect)
	near.AwaitDrops("workers_lost", 1)
}

func TestAReplyMayLackItsEmptyFrame(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker, client := rig.Worker("s"), rig.Connect()
	client.Ask("s", "x")
	worker.Command(brokertest.Reply, worker.Take("x"), "y")
	client.WantReply("s", "y")
}

func TestAWorkerThatAnswersHeartbeatsServesAndIsMissedWhenGone(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker, client := rig.Worker("s"), rig.Connect()
	client.Ask("s", "x")
	address := worker.Take("x")
	worker.Answer("undefined", "to a heartbeat that came first")
	worker.Answer(address, "y")
	worker.Answer("", "to one that came while it was busy")
	client.WantReply("s", "y")
	rig.AwaitLog("reply only to REQUEST")
	client.RoundTrip(worker.Echo, "s", "z")
	worker.Close()
	rig.AwaitWorkers("s", 0)
}

func TestDisconnectIsNotRepeatedWithoutEnd(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker := rig.Connect()
	for range 3 {
		worker.Answer("nobody", "x")
		worker.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	}
	worker.Answer("nobody", "x")
	worker.Sync()
	rig.AwaitLog("goes on after DISCONNECT")
}
