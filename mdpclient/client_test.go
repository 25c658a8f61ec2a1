package mdpclient_test

import (
	"context"
	"errors"
	"net"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
)

const header = "MDPC01"

func wantError(t *testing.T, err error, want ...error) {
	t.Helper()
	for _, kind := range []error{mdpclient.ErrNoBroker, mdpclient.ErrNoReply, mdpclient.ErrClosed, curve.ErrRefused, context.Canceled, context.DeadlineExceeded} {
		if errors.Is(err, kind) != slices.Contains(want, kind) {
			t.Fatalf("got %v; want exactly %q", err, want)
		}
	}
}

func TestRequestsInFlightAreBoundedAndMatched(t *testing.T) {
	t.Parallel()
	const most = 50
	peer := mdptest.Listen(t, "")
	client := mdptest.Connect(t, mdpclient.Config{MaxInFlight: most}, peer.Endpoint)
	var calls []*mdpclient.Pending
	var requests [][]string
	for i := range most {
		calls = append(calls, mdptest.Send(t, client, "", strconv.Itoa(i), ""))
	}
	for range most {
		requests = append(requests, peer.Receive())
	}
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	_, err := client.Send(ctx, mdpclient.Request{Service: "echo"})
	wantError(t, err, context.DeadlineExceeded)

	for _, request := range slices.Backward(requests) {
		peer.Send(request...)
	}
	for i, p := range calls {
		mdptest.WantReply(t, p, "", strconv.Itoa(i), "")
	}
}

func TestEmptyBodyGoesOutAsOneFrame(t *testing.T) {
	t.Parallel()
	peer := mdptest.Listen(t, "")
	p := mdptest.Send(t, mdptest.Connect(t, mdpclient.Config{}, peer.Endpoint))
	request := peer.Receive()
	testkit.Same(t, request[1:], []string{"", header, "echo", ""})
	peer.Send(request[0], "junk")
	peer.Send(request[0], "", header, "other", "wrong")
	peer.Send(request[:4]...)
	mdptest.WantReply(t, p)
}

func TestEachAttemptHasItsOwnConnection(t *testing.T) {
	t.Parallel()
	peer := mdptest.Listen(t, "")
	client := mdptest.Connect(t, mdpclient.Config{}, peer.Endpoint)
	_, err := client.Do(t.Context(), mdpclient.Request{Service: "echo", Timeout: 300 * time.Millisecond, Attempts: 2})
	wantError(t, err, mdpclient.ErrNoReply)
	first, second := peer.Receive(), peer.Receive()

	p := mdptest.Send(t, client, "next")
	third := peer.Receive()
	if first[0] == second[0] || third[0] == first[0] || third[0] == second[0] || third[4] != "next" {
		t.Fatalf("the broker got %q, %q and %q", first, second, third)
	}
	peer.Send(third...)
	mdptest.WantReply(t, p, "next")
}

func TestCancelledCallsReplyReachesNoOther(t *testing.T) {
	t.Parallel()
	peer := mdptest.Listen(t, "")
	client := mdptest.Connect(t, mdpclient.Config{MaxInFlight: 1}, peer.Endpoint)
	ctx, cancel := context.WithCancel(t.Context())
	p, err := client.Send(ctx, mdpclient.Request{Service: "echo"})
	testkit.Must(t, err)
	stale := peer.Receive()
	cancel()
	_, err = p.Reply()
	wantError(t, err, context.Canceled)

	p = mdptest.Send(t, client, "fresh")
	fresh := peer.Receive()
	_ = peer.Do(func(s *socket.Socket) error { return s.Send(testkit.Frames(stale...)) })
	peer.Send(fresh...)
	mdptest.WantReply(t, p, "fresh")
}

func TestBrokerRestartNeedsNoTimeout(t *testing.T) {
	t.Parallel()
	endpoint := testkit.FreeEndpoint(t)
	client := mdptest.Connect(t, mdpclient.Config{}, endpoint)
	p := mdptest.Send(t, client, "again")
	once, err := client.Send(t.Context(), mdpclient.Request{Service: "once", Attempts: 1})
	testkit.Must(t, err)

	peer := mdptest.Listen(t, endpoint)
	peer.Receive()
	peer.Receive()
	peer.Close()
	_, err = once.Reply()
	wantError(t, err, mdpclient.ErrNoReply)
	peer = mdptest.Listen(t, endpoint)
	peer.Send(peer.Receive()...)
	mdptest.WantReply(t, p, "again")
}

func TestNoBroker(t *testing.T) {
	t.Parallel()
	endpoint := testkit.FreeEndpoint(t)
	_, err := mdptest.Connect(t, mdpclient.Config{ConnectTimeout: 50 * time.Millisecond}, endpoint).Call(t.Context(), "echo")
	wantError(t, err, mdpclient.ErrNoBroker)
	testkit.WantError(t, err, endpoint)

	client := mdptest.Connect(t, mdpclient.Config{}, endpoint)
	wantError(t, client.Check(), mdpclient.ErrNoBroker)
	ctx, cancel := context.WithTimeout(t.Context(), time.Second)
	defer cancel()
	_, err = client.Call(ctx, "echo")
	wantError(t, err, mdpclient.ErrNoBroker, context.DeadlineExceeded)
	mdptest.Listen(t, endpoint)
	testkit.Until(t, "Check passes", func() bool { return client.Check() == nil })
}

func TestKeys(t *testing.T) {
	t.Parallel()
	keys := brokertest.NewKeys(t)
	endpoint := brokertest.Start(t, broker.Config{Curve: keys.Server}).Endpoint
	reply, err := mdptest.Connect(t, mdpclient.Config{Curve: keys.Client}, endpoint).Call(testkit.Context(t), mdp.MMIService, []byte("echo"))
	if err != nil || string(reply[0]) != mdp.MMINotFound {
		t.Fatalf("got %q, %v", reply, err)
	}
	for name, key := range keys.Refused {
		t.Run(name, func(t *testing.T) {
			_, err := mdptest.Connect(t, mdpclient.Config{Curve: key}, endpoint).Call(testkit.Context(t), "echo")
			wantError(t, err, curve.ErrRefused)
		})
	}
}

// A container's port forwarder does this until the broker behind it has started.
func TestHangUpIsNotBlamedOnKeys(t *testing.T) {
	t.Parallel()
	forwarder := testkit.Proxy(t, testkit.FreeAddress(t), func(net.Conn, net.Conn, bool) {})
	config := mdpclient.Config{Curve: brokertest.NewKeys(t).Client, ConnectTimeout: time.Second}
	_, err := mdptest.Connect(t, config, "tcp://"+forwarder).Call(t.Context(), "echo")
	wantError(t, err, mdpclient.ErrNoBroker)
}

func TestFailover(t *testing.T) {
	t.Parallel()
	config := mdpclient.Config{Timeout: time.Second, Attempts: 20}
	t.Run("from a dead broker", func(t *testing.T) {
		t.Parallel()
		first, second := mdptest.Script(t, "", "first", mdp.MMINotImplemented), testkit.FreeEndpoint(t)
		client := mdptest.Connect(t, mdpclient.Config{}, testkit.FreeEndpoint(t), first.Endpoint, second)
		mdptest.WantReply(t, mdptest.Send(t, client), "first")
		first.Close()
		mdptest.Script(t, second, "second", mdp.MMINotImplemented)
		mdptest.WantReply(t, mdptest.Send(t, client), "second")
	})
	t.Run("from a silent broker", func(t *testing.T) {
		t.Parallel()
		first, second := mdptest.Script(t, "", "", mdp.MMINotImplemented), mdptest.Script(t, "", "second", mdp.MMINotImplemented)
		client := mdptest.Connect(t, config, first.Endpoint, second.Endpoint)
		mdptest.WantReply(t, mdptest.Send(t, client), "second")
	})
	t.Run("votes when the active broker freezes", func(t *testing.T) {
		t.Parallel()
		first, second := mdptest.Listen(t, ""), mdptest.Script(t, "", "second", mdp.MMIFound, mdp.BrokerPassive)
		client := mdptest.Connect(t, config, first.Endpoint, second.Endpoint)
		first.Send(append(first.Receive()[:4], mdp.MMIFound, mdp.BrokerActive)...)
		mdptest.WantReply(t, mdptest.Send(t, client), "second")
	})
	t.Run("casts no vote while one is active", func(t *testing.T) {
		t.Parallel()
		first, second := mdptest.Script(t, "", "", mdp.MMIFound, mdp.BrokerPassive), mdptest.Script(t, "", "", mdp.MMIFound, mdp.BrokerActive)
		client := mdptest.Connect(t, mdpclient.Config{}, first.Endpoint, second.Endpoint)
		time.Sleep(time.Second) // no API shows when both have told their state
		_, err := client.Do(t.Context(), mdpclient.Request{Service: "absent", Timeout: 50 * time.Millisecond, Attempts: 4})
		wantError(t, err, mdpclient.ErrNoReply)
		testkit.Same(t, len(first.Received), 0) // each would be a vote
	})
}

func TestCloseEndsCalls(t *testing.T) {
	t.Parallel()
	peer := mdptest.Listen(t, "")
	client := mdptest.Connect(t, mdpclient.Config{}, peer.Endpoint)
	p := mdptest.Send(t, client)
	peer.Receive()
	testkit.Must(t, client.Close())
	_, err := p.Reply()
	wantError(t, err, mdpclient.ErrClosed)
	_, err = client.Call(t.Context(), "echo")
	wantError(t, err, mdpclient.ErrClosed)
	wantError(t, client.Check(), mdpclient.ErrClosed)
}

func TestBadConfig(t *testing.T) {
	t.Parallel()
	good := []string{testkit.FreeEndpoint(t)}
	for want, config := range map[string]mdpclient.Config{
		"not an endpoint": {Brokers: []string{good[0], "localhost"}},
		"negative":        {Brokers: good, Attempts: -1},
		"secret key":      {Brokers: good, Curve: &curve.Client{}},
	} {
		_, err := mdpclient.New(config)
		testkit.WantError(t, err, want)
	}
}
