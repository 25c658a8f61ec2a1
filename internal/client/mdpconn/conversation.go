// Package mdpconn is the connecting side of MDP: one connection to a
// broker, and a survey of several brokers. Everything here is called on the
// socket loop.
package mdpconn

import (
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// ErrLost is wrapped by the error of a conversation whose connection closed.
var ErrLost = errors.New("the connection closed")

// Config describes a conversation. No callback runs before Dial returns, or
// after Close.
type Config struct {
	Endpoint string
	Curve    *curve.Client
	MaxSize  int64         // as in socket.Options
	Linger   time.Duration // as in socket.Options

	// OnOpen says that the handshake is done, and Send may be called.
	OnOpen func()
	// OnMessage gets each well-formed message.
	OnMessage func(mdp.Message)
	// OnEnd says why the conversation is over. It is closed by then.
	OnEnd func(error)
}

// Conn is a socket that lasts for one connection. A broker knows a peer
// by its connection, so what was meant for one must never go out on the next,
// as it would if libzmq were left to queue and reconnect.
type Conn struct {
	loop   *socket.Loop
	config Config
	socket *socket.Socket

	open, closed bool
}

// Dial starts connecting, and keeps trying until something accepts.
func Dial(loop *socket.Loop, config Config) (*Conn, error) {
	c := &Conn{loop: loop, config: config}
	var err error
	c.socket, err = loop.Dial(config.Endpoint, socket.Options{
		Type: socket.Dealer, Immediate: true, Client: config.Curve, MaxSize: config.MaxSize, Linger: config.Linger,
		OnMessage: c.onMessage, OnEvent: c.onEvent,
	})
	if err != nil {
		return nil, err
	}
	return c, nil
}

// IsOpen reports whether OnOpen has run and the conversation is not over. It is
// false for nil.
func (c *Conn) IsOpen() bool { return c != nil && c.open && !c.closed }

// Send queues a copy of m. After an error the conversation is of no more use.
func (c *Conn) Send(m mdp.Message) error {
	if err := c.socket.Send(m.Frames()); err != nil {
		return c.lost()
	}
	return nil
}

// Close ends the conversation without OnEnd. Nil is left alone.
func (c *Conn) Close() {
	if c != nil {
		c.closed = true
		c.socket.Close()
	}
}

func (c *Conn) lost() error { return fmt.Errorf("%s: %w", c.config.Endpoint, ErrLost) }

func (c *Conn) onMessage(received socket.Message) {
	if m, err := mdp.Parse(received.Frames); err == nil && c.open {
		c.config.OnMessage(m)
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
		c.config.OnOpen()
	case event.Kind == socket.Refused:
		c.Close()
		c.config.OnEnd(event.Err)
	default:
		c.Close()
		c.config.OnEnd(c.lost())
	}
}
