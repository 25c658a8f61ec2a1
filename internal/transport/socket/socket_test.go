package socket_test

import (
	"errors"
	"strconv"
	"strings"
	"testing"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

func TestMessagesArriveWholeAndInOrder(t *testing.T) {
	router := testkit.Listen(t, testkit.AnyPort, socket.Options{Type: socket.Router})
	dealer := testkit.Dial(t, router.Endpoint, socket.Options{Type: socket.Dealer, Identity: "d"})
	for n := range 900 {
		dealer.Send("", strconv.Itoa(n), "")
	}
	for n := range 900 {
		router.Expect("d", "", strconv.Itoa(n), "")
	}
}

func TestRouterReportsAVanishedPeer(t *testing.T) {
	router := testkit.Listen(t, testkit.AnyPort, socket.Options{Type: socket.Router})
	dealer := testkit.Dial(t, router.Endpoint, socket.Options{Type: socket.Dealer, Identity: "d"})
	dealer.Send("hello")
	router.Expect("d", "hello")
	dealer.Close()
	router.Await(socket.Disconnected)
	testkit.Until(t, "Send says that the peer is gone", func() bool {
		return errors.Is(router.Do(func(s *socket.Socket) error { return s.Send(testkit.Frames("d", "x")) }), socket.ErrNoPeer)
	})
}

func TestOversizeMessageIsTruncatedPastTheLimit(t *testing.T) {
	router := testkit.Listen(t, testkit.AnyPort, socket.Options{Type: socket.Router, MaxSize: 1000})
	dealer := testkit.Dial(t, router.Endpoint, socket.Options{Type: socket.Dealer, Identity: "d"})
	part := strings.Repeat("x", 600)
	dealer.Send(part, part, part, part)
	dealer.Send("next")
	if m := testkit.Receive(t, "the message", router.Messages); !m.Truncated || len(m.Frames) != 3 {
		t.Errorf("got %d frames, truncated %v; want the 3 that pass the limit", len(m.Frames), m.Truncated)
	}
	router.Expect("d", "next")
}

func TestCurveGivesRightsAndExplainsRefusals(t *testing.T) {
	keys := brokertest.NewKeys(t)
	router := testkit.Listen(t, testkit.AnyPort, socket.Options{Type: socket.Router, Server: keys.Server})
	testkit.Dial(t, router.Endpoint, socket.Options{Type: socket.Dealer, Client: keys.Client}).Send("hello")
	testkit.Same(t, testkit.Receive(t, "the message", router.Messages).Rights, curve.Call)
	for name, want := range map[string]string{"unlisted key": "does not allow the key", "wrong server key": "wrong server key", "no key": "require"} {
		peer := testkit.Dial(t, router.Endpoint, socket.Options{Type: socket.Dealer, Client: keys.Refused[name]})
		testkit.WantError(t, peer.Await(socket.Refused).Err, want)
		peer.Close()
	}
}

func TestEndpoints(t *testing.T) {
	for endpoint, loopback := range map[string]bool{
		"tcp://127.0.0.1:1": true, "tcp://localhost:1": true, "tcp://[::1]:1": true, "ipc:///run/x": true,
		"tcp://*:1": false, "tcp://0.0.0.0:*": false, "tcp://eth0:1": false,
	} {
		if err := socket.CheckEndpoint(endpoint); err != nil || socket.IsLoopback(endpoint) != loopback {
			t.Errorf("%s: error %v, want none and loopback %v", endpoint, err, loopback)
		}
	}
	for _, bad := range []string{"", "127.0.0.1:1", "tcp://host", "tcp://:1", "tcp://h:70000", "ipc://", "http://h:1"} {
		if socket.CheckEndpoint(bad) == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}
