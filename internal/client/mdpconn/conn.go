// Package mdpconn is the connecting side of MDP, shared by the client and worker
// libraries and by a server beside an outside broker. A Conn is one connection,
// a Pool gives each request a Conn of its own, a Probe stays connected to ask a
// broker what it is, and a Prober chooses among several brokers. Everything
// here is called on the socket loop.
package mdpconn

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// ErrLost is wrapped by the error of a Conn whose connection closed.
var ErrLost = errors.New("the connection closed")

// idLength gives 80 random bits.
const idLength = 16

// Config says how to connect to a broker.
type Config struct {
	Endpoint    string
	Dialect     mdp.Dialect
	Curve       *curve.Client
	MaxSize     int64         // as in socket.Options
	Linger      time.Duration // as in socket.Options
	OnMalformed func(error)   // if set, hears of messages that are not MDP

	defaultID bool // leave the routing id to the broker
}

// Events are a Conn's callbacks. None runs before Dial returns, or after Close.
//
// Without OnOpen and OnEnd the connection is not monitored, which saves two
// descriptors. Send then works at once, and the owner must close the Conn when
// it learns in some other way that the broker has gone.
type Events struct {
	OnOpen    func() // the handshake is done, and Send may be called
	OnMessage func(m mdp.Message, truncated bool)
	OnEnd     func(error) // the Conn is closed by then
}

// Conn is a socket that lasts for one connection. A broker knows a peer by its
// connection, so what was meant for one must never go out on the next, as it
// would if libzmq were left to queue and reconnect.
type Conn struct {
	loop   *socket.Loop
	config Config
	events Events
	codec  *dialect.Codec
	socket *socket.Socket

	open, closed bool
}

// Dial starts connecting, and keeps trying until something accepts.
func Dial(loop *socket.Loop, config Config, events Events) (_ *Conn, err error) {
	if err := config.Dialect.Check(); err != nil {
		return nil, err
	}
	c := &Conn{loop: loop, config: config, codec: dialect.Named(config.Dialect), events: events, open: events.OnOpen == nil}
	options := socket.Options{
		Type: socket.Dealer, Client: config.Curve, MaxSize: config.MaxSize, Linger: config.Linger, OnMessage: c.onMessage,
	}
	// Some brokers treat routing ids as text. None of those has CurveZMQ, where an id
	// of our own would be refused on reconnecting while the old connection lingers.
	if config.Curve == nil && !config.defaultID {
		options.Identity = rand.Text()[:idLength]
	}
	if !c.open {
		options.Immediate, options.OnEvent = true, c.onEvent
	}
	if c.socket, err = loop.Dial(config.Endpoint, options); err != nil {
		return nil, err
	}
	return c, nil
}

// IsOpen reports whether Send may be called. It is false for nil.
func (c *Conn) IsOpen() bool { return c != nil && c.open && !c.closed }

// Send queues a copy of m. After an error the Conn is of no more use.
func (c *Conn) Send(m mdp.Message) error {
	if err := c.socket.Send(c.codec.Append(make([][]byte, 0, 5+len(m.Body)), m, dialect.ToBroker)); err != nil {
		return c.lost()
	}
	return nil
}

// Request sends a client's request.
func (c *Conn) Request(service string, body ...[]byte) error {
	return c.Send(mdp.Message{Kind: mdp.Client, Service: service, Body: body})
}

// Close ends the connection without OnEnd. Nil is left alone.
func (c *Conn) Close() {
	if c != nil {
		c.closed = true
		c.socket.Close()
	}
}

func (c *Conn) lost() error { return fmt.Errorf("%s: %w", c.config.Endpoint, ErrLost) }

func (c *Conn) onMessage(received socket.Message) {
	if m, err := c.codec.Parse(received.Frames, dialect.FromBroker); err == nil && c.open {
		c.events.OnMessage(m, received.Truncated)
	} else if err != nil && c.config.OnMalformed != nil {
		c.config.OnMalformed(err)
	}
}

// onEvent acts a turn of the loop later, when the socket has been read. Events
// overtake what they are about: the socket cannot send until it has taken in
// its new connection, and a last message may be waiting on an old one.
func (c *Conn) onEvent(event socket.Event) {
	c.socket.Pause(false) // has the loop read it
	c.loop.Post(func() { c.loop.Post(func() { c.handle(event) }) })
}

func (c *Conn) handle(event socket.Event) {
	switch {
	case c.closed:
	case event.Kind == socket.Connected:
		c.open = true
		c.events.OnOpen()
	default:
		c.Close()
		c.events.OnEnd(cmp.Or(event.Err, c.lost()))
	}
}

// Reconnect times the next try to connect. Reset Backoff after a success.
type Reconnect struct {
	Timer   *socket.Timer // calls the function that dials
	Backoff backoff.Backoff
}

// Schedule follows a failure. Failures while a try is due count as one.
func (r *Reconnect) Schedule() {
	if !r.Timer.Active() {
		r.Timer.Reset(r.Backoff.NextJittered())
	}
}

// DialectHint is the remedy for a broker that takes connections and answers nothing.
func DialectHint(d mdp.Dialect) string {
	return fmt.Sprintf("if the broker does not speak %s, set --dialect (Dialect in Go)", dialect.Named(d).Name)
}
