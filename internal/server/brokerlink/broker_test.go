package brokerlink_test

import (
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/server/brokerlink"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

type events chan string

func (e events) Up(up bool)                         { e <- fmt.Sprint("up ", up) }
func (e events) Presence(_ string, p link.Presence) { e <- fmt.Sprint(p) }
func (e events) Started(id link.RequestID, w link.Worker) {
	e <- fmt.Sprint("started ", id, " ", w.Leases)
}
func (e events) Alive(id link.RequestID)                  { e <- fmt.Sprint("alive ", id) }
func (e events) Silent(id link.RequestID)                 { e <- fmt.Sprint("silent ", id) }
func (e events) Replied(id link.RequestID, body [][]byte) { e <- fmt.Sprintf("%d %s", id, body) }
func (e events) Lost(id link.RequestID, _ link.Loss)      { e <- fmt.Sprint("lost ", id) }

// await passes over other events.
func (e events) await(t *testing.T, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		testkit.Until(t, want, func() bool { return len(e) > 0 && <-e == want })
	}
}

func TestEachStockBrokerIsRecognisedUsedInOrderAndFoundAgain(t *testing.T) {
	for behaviour, presence := range map[brokertest.Behaviour]link.Presence{
		brokertest.Exact:    {Certainty: link.StandardMMI, Workers: 1},
		brokertest.Sticky:   {Certainty: link.StickyMMI, Workers: 1},
		brokertest.Java:     {Certainty: link.StickyMMI, Workers: 1},
		brokertest.Refusing: {Certainty: link.NoMMI},
		brokertest.Idle:     {Certainty: link.IdleOnly, Workers: 1},
		brokertest.NoMMI:    {Certainty: link.NoMMI},
		brokertest.Silent:   {Certainty: link.NoMMI},
	} {
		t.Run(string(behaviour), func(t *testing.T) {
			t.Parallel()
			stock, got := brokertest.StartStock(t, "", behaviour), make(events, 1000)
			echo := func(body [][]byte, reply func([][]byte)) { reply(body) }
			var b *brokerlink.Broker
			loop, _ := testkit.Loop(t, func(loop *socket.Loop) {
				b = brokerlink.New(loop, brokerlink.Config{Endpoint: stock.Endpoint, Heartbeat: time.Hour, Log: testkit.Log(t)})
				b.Link(got).Watch("echo", true)
				testkit.Must(t, b.Start([]link.Service{{Name: "titanic.status", Handler: echo}}))
				_, err := workerpool.Start(loop, workerpool.Config{Endpoint: stock.Endpoint, Service: "echo"}, echo)
				testkit.Must(t, err)
			})
			got.await(t, "up true", fmt.Sprint(presence))
			loop.Post(func() {
				for id := range link.RequestID(4) {
					b.Send(link.Request{ID: id, Service: "echo", Body: testkit.Frames(fmt.Sprint(id))})
				}
				got <- fmt.Sprint("withdrawn ", b.Withdraw(0), b.Withdraw(2)) // only the first has left
			})
			got.await(t, "withdrawn false true", "0 [0]", "1 [1]", "3 [3]")
			stock.Stop()
			got.await(t, "up false")
			brokertest.StartStock(t, stock.Endpoint, behaviour)
			got.await(t, "up true", fmt.Sprint(presence))
		})
	}
}

func TestAJobIsLostWithItsOwnConnection(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	connections := make(chan net.Conn, 100)
	proxy := testkit.Proxy(t, strings.TrimPrefix(rig.Endpoint, "tcp://"), func(from, to net.Conn, outbound bool) {
		if outbound {
			connections <- from
		}
		_, _ = io.Copy(to, from)
		_ = to.Close()
	})
	worker, got := rig.Worker("s"), make(events, 1000)
	var b *brokerlink.Broker
	loop, _ := testkit.Loop(t, func(loop *socket.Loop) {
		b = brokerlink.New(loop, brokerlink.Config{Endpoint: "tcp://" + proxy, Heartbeat: 400 * time.Millisecond, Log: testkit.Log(t)})
		b.Link(got)
		testkit.Must(t, b.Start(nil))
	})
	got.await(t, "up true")
	<-connections // the probe's
	loop.Post(func() { b.Send(brokertest.Job(1, "s", "x")) })
	worker.Take("x")
	got.await(t, "started 1 false")
	testkit.Must(t, (<-connections).Close())
	got.await(t, "lost 1")
}

func TestJobsRunBesideABrokerOfEachDialect(t *testing.T) {
	for name, behaviour := range map[mdp.Dialect]brokertest.Behaviour{mdp.MDP02: brokertest.Exact, mdp.Majortomo: brokertest.Silent, mdp.ZProto: brokertest.Exact} {
		t.Run(string(name), func(t *testing.T) {
			t.Parallel()
			stock, got, codec := brokertest.StartStockIn(t, name, "", behaviour), make(events, 1000), dialect.Named(name)
			var b *brokerlink.Broker
			loop, _ := testkit.Loop(t, func(loop *socket.Loop) {
				b = brokerlink.New(loop, brokerlink.Config{Endpoint: stock.Endpoint, Dialect: name, Heartbeat: time.Hour, Log: testkit.Log(t)})
				b.Link(got).Watch("s", true)
				testkit.Must(t, b.Start([]link.Service{{Name: "titanic.status", Handler: func(body [][]byte, reply func([][]byte)) { reply(body) }}}))
			})
			worker := testkit.Dial(t, stock.Endpoint, socket.Options{Type: socket.Dealer, Identity: "worker"})
			say := func(m mdp.Message) { worker.Send(testkit.Strings(codec.Append(nil, m, dialect.ToBroker))...) }
			say(mdp.Message{Kind: mdp.Ready, Service: "s"})
			got.await(t, "up true")
			loop.Post(func() {
				for id := range link.RequestID(3) {
					b.Send(link.Request{ID: id, Service: "s", Body: testkit.Frames("x")})
				}
			})
			for done := 0; done < 3; {
				m, err := codec.Parse(testkit.Frames(worker.Receive()...), dialect.FromBroker)
				if testkit.Must(t, err); m.Kind == mdp.Request {
					if name == mdp.ZProto {
						testkit.Same(t, stock.Queued("s"), 0) // its real broker would strand them
					}
					say(mdp.Message{Kind: dialect.Partial, Address: m.Address, Body: testkit.Frames("part")})
					say(mdp.Message{Kind: mdp.Reply, Address: m.Address, Body: m.Body})
					testkit.Until(t, "the joined reply", func() bool { return len(got) > 0 && strings.HasSuffix(<-got, " [part x]") })
					done++
				}
			}
		})
	}
}

func TestABrokerThatNeverAnswersGetsNoJobsAndIsReported(t *testing.T) {
	mute, got := mdptest.Listen(t, ""), make(events, 1000)
	var log testkit.Buffer
	testkit.Loop(t, func(loop *socket.Loop) {
		b := brokerlink.New(loop, brokerlink.Config{Endpoint: mute.Endpoint, Heartbeat: time.Hour, Log: slog.New(slog.NewTextHandler(&log, nil))})
		b.Link(got)
		testkit.Must(t, b.Start(nil))
	})
	testkit.Until(t, "the warning", func() bool { return strings.Contains(log.String(), "--dialect") })
	if len(got) > 0 || strings.Contains(log.String(), "dispatching") {
		t.Errorf("the link came up: %s", log.String())
	}
}
