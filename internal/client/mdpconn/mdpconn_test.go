package mdpconn_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

func TestPoolReusesAConnectionOnlyAfterItsReply(t *testing.T) {
	broker, replies := mdptest.Listen(t, ""), make(chan int, 4)
	var pool *mdpconn.Pool[int]
	loop, _ := testkit.Loop(t, func(loop *socket.Loop) {
		pool = mdpconn.NewPool(loop, mdpconn.PoolConfig[int]{
			Config: mdpconn.Config{Endpoint: broker.Endpoint}, MaxIdle: 1, OnReply: func(n int, _ [][]byte, _ bool) { replies <- n },
		})
	})
	send := func(n int) []string {
		loop.Post(func() { _, _ = pool.Send(n, "echo", testkit.Frames("x")) }) // a failure shows as no message
		return broker.Receive()
	}
	first, second := send(1), send(2)
	if strings.ContainsFunc(first[0], func(r rune) bool { return r <= ' ' || r > '~' }) {
		t.Errorf("the routing id %q would break a broker that takes it for text", first[0])
	}
	broker.Send(first[0], "", "MDPC01", "other", "not a reply")
	broker.Send(second...)
	n := testkit.Receive(t, "a reply", replies)
	if third := send(3); n != 2 || first[0] == second[0] || third[0] != second[0] || len(replies) > 0 {
		t.Errorf("request %d got the reply; the broker got %q, %q and %q", n, first, second, third)
	}
}

func TestProbeAsksEachNewConnectionAndForgetsTheLast(t *testing.T) {
	broker, events := mdptest.Script(t, "", "", mdp.MMIFound, mdp.BrokerPassive), make(chan string, 100)
	testkit.Loop(t, func(loop *socket.Loop) {
		var probe *mdpconn.Probe
		report := func(event any) { events <- fmt.Sprintln(event, probe.Up(), probe.Titanic, probe.Passive()) }
		probe = mdpconn.NewProbe(loop, mdpconn.Config{Endpoint: broker.Endpoint},
			func() { probe.AskRole(func(a mdpconn.Answer) { report(a.Status) }) },
			func(err error) { report(errors.Is(err, mdpconn.ErrLost)) })
		probe.Connect()
	})
	got := testkit.Receive(t, "the role", events)
	broker.Close()
	got += testkit.Receive(t, "the loss", events)
	mdptest.Script(t, broker.Endpoint, "", "501 Not implemented")
	got += testkit.Receive(t, "the answer", events)
	testkit.Same(t, got, "200 true true true\ntrue false false false\n501 true false false\n")
}
