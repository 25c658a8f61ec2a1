package workerpool_test

import (
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdp"
)

func (r *rig) heartbeat(to string) {
	r.broker.Send(to, "", brokertest.WorkerHeader, brokertest.Heartbeat)
}

func TestABrokerWithNoHeartbeatsKeepsOneRegistrationUntilItFreezes(t *testing.T) {
	broker, reported := mdptest.Listen(t, ""), make(chan struct{})
	var frozen atomic.Bool
	proxy := testkit.Proxy(t, strings.TrimPrefix(broker.Endpoint, "tcp://"), func(from, to net.Conn, _ bool) {
		if !frozen.Load() {
			_, _ = io.Copy(to, from)
		}
	})
	r := newRig(t, workerpool.Config{Endpoint: "tcp://" + proxy, Heartbeat: 20 * time.Millisecond, OnNoHeartbeats: func() { close(reported) }})
	r.broker = broker
	worker := r.expect(mdp.Ready)
	for range 10 * mdp.Liveness {
		testkit.Same(t, r.expect(mdp.Heartbeat), worker)
	}
	testkit.Receive(t, "the report", reported)
	frozen.Store(true)
	testkit.WantIs(t, r.trouble(), workerpool.ErrSilent)
}

func TestASlowerBrokersIntervalIsLearned(t *testing.T) {
	r := newRig(t, workerpool.Config{Heartbeat: 20 * time.Millisecond})
	// The broker's clock is the worker's heartbeats, of which it answers every eighth.
	registrations, since := 0, 0
	for since < 40 {
		from, m := r.next()
		if since++; m.Kind == mdp.Ready {
			registrations, since = registrations+1, 0
		}
		if registrations > 5 {
			t.Fatal("the worker keeps registering")
		}
		if since%8 == 0 {
			r.heartbeat(from)
		}
	}
	r.expect(mdp.Ready) // and silence is still noticed
}

func TestAFasterBrokersHeartbeatsAreAnswered(t *testing.T) {
	r := newRig(t, workerpool.Config{})
	worker := r.expect(mdp.Ready)
	r.heartbeat(worker)
	testkit.Same(t, r.expect(mdp.Heartbeat), worker)
}

func TestJoinsAZMTP2Broker(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	r := newRig(t, workerpool.Config{Endpoint: "tcp://" + listener.Addr().String()})
	conn, err := listener.Accept()
	testkit.Must(t, err)
	testkit.Must(t, conn.SetDeadline(time.Now().Add(testkit.Timeout)))
	// The signature, revision 1, the type ROUTER, and an empty identity (15/ZMTP).
	_, err = io.WriteString(conn, "\xff\x00\x00\x00\x00\x00\x00\x00\x01\x7f\x01\x06\x00\x00")
	testkit.Must(t, err)
	for heard, buffer := "", make([]byte, 256); !strings.Contains(heard, brokertest.WorkerHeader); {
		n, err := conn.Read(buffer)
		testkit.Must(t, err)
		heard += string(buffer[:n])
	}
	testkit.Must(t, conn.Close())
	testkit.WantError(t, r.trouble(), "the connection closed")
}
