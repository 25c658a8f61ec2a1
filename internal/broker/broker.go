package broker

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"slices"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// Config is the public package's Config, which describes the fields.
type Config struct {
	Endpoint          string
	Heartbeat, Expiry time.Duration
	MaxSize           int64
	MaxQueued         int
	MaxQueuedBytes    int64
	Curve             *curve.Server
	Log               *slog.Logger
}

const (
	// maxServices bounds how many services may have clients waiting.
	maxServices = 10_000
	// linger lets the last replies out when the broker stops.
	linger = 500 * time.Millisecond
)

// Broker is a router behind an MDP socket. It shares a socket loop with the rest
// of a Titanic server, and its methods are called on that loop.
type Broker struct {
	*routing.Router
	socket  *tracedSocket
	clients []*clients // one for each dialect
	workers *workers
}

// New binds a broker, which serves for as long as the loop runs.
func New(loop *socket.Loop, c Config) (_ *Broker, err error) {
	if c.Heartbeat < 0 || c.Expiry < 0 || c.MaxSize < 0 || c.MaxQueued < 0 || c.MaxQueuedBytes < 0 {
		return nil, errors.New("a broker's intervals and limits cannot be negative; use zero for the default")
	}
	maxMessage := socket.Headroom(c.MaxSize)
	rt := routing.New(loop, routing.Config{
		Heartbeat:      cmp.Or(c.Heartbeat, mdp.DefaultHeartbeat),
		Expiry:         cmp.Or(c.Expiry, time.Minute),
		Lease:          wire.DefaultLease,
		MaxMessage:     maxMessage,
		MaxQueued:      cmp.Or(c.MaxQueued, 100_000),
		MaxQueuedBytes: cmp.Or(c.MaxQueuedBytes, defaultQueuedBytes(maxMessage)),
		MaxServices:    maxServices,
		Curve:          c.Curve,
		Log:            cmp.Or(c.Log, slog.New(slog.DiscardHandler)),
	})
	s := &tracedSocket{router: rt, debug: rt.Log.Enabled(context.Background(), slog.LevelDebug)}
	b := &Broker{Router: rt, socket: s, workers: newWorkers(rt)}
	replies := newReplies(rt)
	for _, codec := range dialect.All() {
		b.clients = append(b.clients, newClients(&sender{tracedSocket: s, codec: codec}, replies))
	}
	s.raw, err = loop.Listen(cmp.Or(c.Endpoint, mdp.DefaultEndpoint), socket.Options{
		Type: socket.Router, OnMessage: b.receive, OnEvent: b.onEvent,
		WantsAddress: func(read [][]byte) bool { return len(read) > 1 && dialect.EndsInReady(read[1:]) },
		MaxSize:      rt.MaxMessage, Linger: linger, Server: rt.Curve,
	})
	if err != nil {
		return nil, err
	}
	return b, nil
}

// defaultQueuedBytes leaves half of a memory limit free, if the largest message allows.
func defaultQueuedBytes(maxMessage int64) int64 {
	return min(max(2*maxMessage, 256<<20), max(maxMessage, debug.SetMemoryLimit(-1)/2))
}

// Endpoint is where the broker listens, with the port that was chosen for 0 or *.
func (b *Broker) Endpoint() string { return b.socket.raw.Endpoint() }

func (b *Broker) receive(m socket.Message) {
	b.socket.observe(true, m.Frames)
	from, c := m.Frames[0], b.clientsOf(dialect.Detect(m.Frames[1:]))
	switch message, err := c.sender.codec.Parse(m.Frames[1:], dialect.ToBroker); {
	case err != nil:
		b.Drop(routing.Malformed, "error", err)
		b.workers.invalid(c.sender, from)
	case message.Kind == mdp.Client && message.Service == mdp.MMIRetire:
		b.workers.retire(from, m.Rights)
		c.reply(from, mdp.MMIRetire, mdp.MMIFound)
	case message.Kind == mdp.Client && message.Service == mdp.MMIRegister:
		b.workers.register(c, from, message.Body, m.Rights)
	case message.Kind == mdp.Client:
		b.workers.set.NoteTraffic()
		c.receive(from, message, m)
	default:
		b.workers.receive(c.sender, from, message, m)
	}
}

func (b *Broker) clientsOf(codec *dialect.Codec) *clients {
	return b.clients[slices.IndexFunc(b.clients, func(c *clients) bool { return c.sender.codec == codec })]
}

func (b *Broker) onEvent(event socket.Event) {
	if event.Kind != socket.Disconnected {
		return
	}
	b.workers.closed(event.Connection)
	for _, c := range b.clients {
		c.servers.findClosed()
	}
	if b.Peers != nil {
		b.Peers.FindClosed()
	}
}
