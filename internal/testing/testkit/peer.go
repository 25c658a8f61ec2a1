package testkit

import (
	"slices"
	"testing"

	"github.com/titanic/titanic/internal/transport/socket"
)

// Peer is a bare socket that a test drives by hand, frame by frame.
type Peer struct {
	// Messages and Events hold what has arrived, up to 65,536 of each.
	Messages chan socket.Message
	Events   chan socket.Event
	// Endpoint is where it listens or connects.
	Endpoint string
	// Close ends the socket, as the death of its process would.
	Close func()

	t      testing.TB
	loop   *socket.Loop
	socket *socket.Socket
}

// Dial connects a Peer. A Sub is subscribed to nothing.
func Dial(t testing.TB, endpoint string, options socket.Options) *Peer {
	t.Helper()
	return newPeer(t, endpoint, options, (*socket.Loop).Dial)
}

// Listen binds a Peer.
func Listen(t testing.TB, endpoint string, options socket.Options) *Peer {
	t.Helper()
	return newPeer(t, endpoint, options, (*socket.Loop).Listen)
}

func newPeer(t testing.TB, endpoint string, options socket.Options,
	open func(*socket.Loop, string, socket.Options) (*socket.Socket, error),
) *Peer {
	t.Helper()
	p := &Peer{t: t, Messages: make(chan socket.Message, 1<<16), Events: make(chan socket.Event, 1<<16)}
	options.OnMessage = func(m socket.Message) { offer(t, p.Messages, m) }
	options.OnEvent = func(e socket.Event) { offer(t, p.Events, e) }
	p.loop, p.Close = Loop(t, func(loop *socket.Loop) {
		var err error
		p.socket, err = open(loop, endpoint, options)
		Must(t, err)
		p.Endpoint = p.socket.Endpoint()
	})
	return p
}

func offer[T any](t testing.TB, to chan<- T, value T) {
	select {
	case to <- value:
	default:
		t.Error("a peer's backlog overflowed")
	}
}

// Do calls f with the socket, on its loop.
func (p *Peer) Do(f func(*socket.Socket) error) error {
	var err error
	if stopped := p.loop.Do(p.t.Context(), func() { err = f(p.socket) }); stopped != nil {
		return stopped
	}
	return err
}

// Send sends one message.
func (p *Peer) Send(frames ...string) {
	p.t.Helper()
	Must(p.t, p.Do(func(s *socket.Socket) error { return s.Send(Frames(frames...)) }))
}

// Receive waits for one message.
func (p *Peer) Receive() []string {
	p.t.Helper()
	return Strings(Receive(p.t, "a message", p.Messages).Frames)
}

// Expect fails the test unless the next message has these frames.
func (p *Peer) Expect(frames ...string) {
	p.t.Helper()
	if got := p.Receive(); !slices.Equal(got, frames) {
		p.t.Fatalf("received %.80q, want %.80q", got, frames)
	}
}

// Await waits for an event of one kind, passing over others.
func (p *Peer) Await(kind socket.EventKind) socket.Event {
	p.t.Helper()
	for {
		if event := Receive(p.t, "a socket event", p.Events); event.Kind == kind {
			return event
		}
	}
}
