// Package mdptest has a client and a scripted broker, for tests of the
// connecting side of MDP.
package mdptest

import (
	"cmp"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
)

// Connect makes a client that never times out unless config says so.
func Connect(t *testing.T, config mdpclient.Config, brokers ...string) *mdpclient.Client {
	config.Brokers, config.Log = brokers, testkit.Log(t)
	config.Timeout, config.ConnectTimeout = cmp.Or(config.Timeout, time.Hour), cmp.Or(config.ConnectTimeout, time.Hour)
	client, err := mdpclient.New(config)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, client.Close()) })
	return client
}

// Send starts a call to "echo".
func Send(t *testing.T, client *mdpclient.Client, body ...string) *mdpclient.Pending {
	t.Helper()
	p, err := client.Send(testkit.Context(t), mdpclient.Request{Service: "echo", Body: testkit.Frames(body...)})
	testkit.Must(t, err)
	return p
}

// WantReply fails the test unless the call ends with these frames.
func WantReply(t *testing.T, p *mdpclient.Pending, want ...string) {
	t.Helper()
	if reply, err := p.Reply(); err != nil || !slices.Equal(testkit.Strings(reply), want) {
		t.Fatalf("got %q, %v; want %q", reply, err, want)
	}
}

// Listen binds a broker's bare socket. An empty endpoint means any free port.
func Listen(t *testing.T, endpoint string) *testkit.Peer {
	return testkit.Listen(t, cmp.Or(endpoint, "tcp://127.0.0.1:*"), socket.Options{Type: socket.Router})
}

// Scripted is a broker that gives fixed answers.
type Scripted struct {
	*testkit.Peer
	Role     atomic.Value  // []string, the answer to mmi.broker
	Received chan mdp.Kind // of each message but the 8/MMI questions
}

// Script starts a Scripted. It answers other requests with reply, unless that is empty.
func Script(t *testing.T, endpoint, reply string, role ...string) *Scripted {
	b := &Scripted{Peer: Listen(t, endpoint), Received: make(chan mdp.Kind, 1000)}
	b.Role.Store(role)
	go func() {
		for {
			select {
			case received := <-b.Messages:
				answer := b.Role.Load().([]string)
				if m, _ := mdp.Parse(received.Frames[1:]); m.Service != mdp.MMIBroker && m.Service != mdp.MMIRetire {
					if b.Received <- m.Kind; m.Kind != mdp.Client || reply == "" {
						continue
					}
					answer = []string{reply}
				}
				_ = b.Do(func(s *socket.Socket) error { return s.Send(append(received.Frames[:4], testkit.Frames(answer...)...)) })
			case <-t.Context().Done():
				return
			}
		}
	}()
	return b
}

// Expect fails the test unless the next message is of this kind.
func (b *Scripted) Expect(t *testing.T, want mdp.Kind) {
	t.Helper()
	if got := testkit.Receive(t, want.String(), b.Received); got != want {
		t.Fatalf("got %v, want %v", got, want)
	}
}
