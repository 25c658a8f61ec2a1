package feedserver_test

import (
	"encoding/json"
	"testing"

	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/chp"
)

// client is one socket of a client that knows only the RFC.
type client struct {
	*testkit.Peer
	t testing.TB
}

func ports(t testing.TB, server feedtest.Server) chp.Endpoints {
	endpoints, err := chp.EndpointsOf(server.Endpoint())
	testkit.Must(t, err)
	return endpoints
}

// subscribe returns once the subscription is in place.
func subscribe(t testing.TB, server feedtest.Server, prefix string) client {
	c := watch(t, server, prefix)
	c.add(chp.Heartbeat)
	for {
		if c.message().Key == chp.Heartbeat {
			return c
		}
	}
}

// watch is a plain SUB on one key.
func watch(t testing.TB, server feedtest.Server, key string) client {
	c := client{testkit.Dial(t, ports(t, server).Publisher, socket.Options{Type: socket.Sub}), t}
	c.add(key)
	return c
}

func (c client) add(prefix string) {
	testkit.Must(c.t, c.Do(func(s *socket.Socket) error { return s.Subscribe(prefix) }))
}

func (c client) pause(paused bool) {
	testkit.Must(c.t, c.Do(func(s *socket.Socket) error { s.Pause(paused); return nil }))
}

func (c client) message() chp.Message {
	c.t.Helper()
	m, err := chp.Parse(testkit.Receive(c.t, "a message", c.Messages).Frames)
	testkit.Must(c.t, err)
	return m
}

// update passes over heartbeats.
func (c client) update() (m chp.Message) {
	c.t.Helper()
	for range int(testkit.Timeout.Seconds()) {
		if m = c.message(); m.Key != chp.Heartbeat {
			return m
		}
	}
	c.t.Fatal("only heartbeats arrive")
	return m
}

func (c client) expect(key, value string) chp.Message {
	c.t.Helper()
	m := c.update()
	if m.Key != key || string(m.Value) != value {
		c.t.Fatalf("got %s = %.100q, want %s = %.100q", m.Key, m.Value, key, value)
	}
	return m
}

func (c client) expectState(key string, state wire.State) chp.Message {
	c.t.Helper()
	m := c.update()
	var status wire.Status
	if err := json.Unmarshal(m.Value, &status); err != nil || m.Key != key || status.State != state {
		c.t.Fatalf("got %s = %s, want %s %s", m.Key, m.Value, key, state)
	}
	return m
}

func requester(t testing.TB, server feedtest.Server) client {
	return client{testkit.Dial(t, server.Endpoint(), socket.Options{Type: socket.Dealer, ReceiveQueue: 10}), t}
}

// collect reads one snapshot, and checks it against the RFC.
func (c client) collect(subtree string) (values map[string]string, sequence uint64) {
	c.t.Helper()
	values = map[string]string{}
	for {
		m := c.message()
		if len(m.UUID) != 0 || m.Properties != "" {
			c.t.Fatalf("a snapshot holds %+v", m)
		}
		if m.Key == chp.EndSnapshot {
			if string(m.Value) != subtree || len(values) > 0 && m.Sequence != sequence {
				c.t.Fatalf("the snapshot of %q with numbers up to %d ends with %+v", subtree, sequence, m)
			}
			return values, m.Sequence
		}
		values[m.Key], sequence = string(m.Value), max(sequence, m.Sequence)
	}
}

func snapshot(t testing.TB, server feedtest.Server, subtree string) map[string]string {
	t.Helper()
	c := requester(t, server)
	defer c.Close()
	c.Send(chp.AskSnapshot, subtree)
	values, _ := c.collect(subtree)
	return values
}

// publisher returns once the server listens to it.
func publisher(t testing.TB, server feedtest.Server) client {
	c := client{testkit.Dial(t, ports(t, server).Collector, socket.Options{Type: socket.XPub}), t}
	c.Expect("\x01")
	return c
}

func (c client) set(key, properties, value string) {
	c.Send(key, "\x00\x00\x00\x00\x00\x00\x00\x00", "", properties, value)
}
