//go:build cgo

package socket

import (
	"encoding/binary"
	"errors"
	"fmt"

	zmq "github.com/pebbe/zmq4"

	"github.com/titanic/titanic/curve"
)

// EventKind says what happened to a connection.
type EventKind int

const (
	// Connected follows a successful handshake. With a ZMTP 2.0 peer it comes only
	// on an Immediate socket, for its first connection.
	Connected EventKind = iota
	// Disconnected follows the end of any connection, even one that never got
	// as far as Connected. On a Router, Send may accept messages for the peer a
	// little longer.
	Disconnected
	// Refused means that a handshake failed. libzmq may not try again, so a
	// socket that connects should be replaced.
	Refused
)

// Event is a change in one of a socket's connections.
type Event struct {
	Kind     EventKind
	Endpoint string
	// Connection is the Message.Connection that has ended, for Disconnected.
	Connection int
	// Err explains Refused. It wraps curve.ErrRefused when keys are, or may
	// be, the cause.
	Err error
}

// handshake is how far a socket's first connection has been reported.
type handshake uint8

const (
	unreported handshake = iota
	inferred             // by findZMTP2Connection, and libzmq has said nothing yet
	reported
)

// findZMTP2Connection stands in for the event that libzmq omits for a ZMTP 2.0 peer.
// An Immediate socket can send only once a handshake is done.
func (s *Socket) findZMTP2Connection() {
	if s.handshake != unreported || !s.options.Immediate || s.options.OnEvent == nil || s.options.Client != nil || s.closed {
		return
	}
	state, _ := s.z.GetEvents() // an error leaves no state
	if state&zmq.POLLIN != 0 && !s.paused {
		s.markReady()
	}
	if state&zmq.POLLOUT != 0 {
		s.handshake = inferred
		s.options.OnEvent(Event{Kind: Connected, Endpoint: s.endpoint})
	}
}

const monitored = zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_HANDSHAKE_SUCCEEDED |
	zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL

// startMonitor runs before the socket binds or connects: libzmq blocks on an
// event that nobody is connected to receive.
func (s *Socket) startMonitor() error {
	if s.monitor != nil {
		return nil
	}
	monitor, err := s.loop.Open(Options{Type: pair, OnMessage: s.onMonitorMessage})
	if err != nil {
		return errors.Unwrap(err) // The caller says what was being opened.
	}
	monitor.isMonitor, s.monitor = true, monitor
	s.loop.serial++
	name := fmt.Sprintf("inproc://monitor-%d", s.loop.serial)
	if err := s.z.Monitor(name, monitored); err != nil {
		return fmt.Errorf("watch a socket: %w", explainShortage(err))
	}
	return monitor.z.Connect(name)
}

// stopMonitor ends the events before their reader, for the same reason.
func (s *Socket) stopMonitor() {
	if s.monitor != nil {
		_ = s.z.Monitor("", 0)
		s.monitor.Close()
	}
}

// deliverEvents handles the events that wait, ahead of their turn.
func (s *Socket) deliverEvents() {
	for more := s.monitor != nil; more; {
		more = s.monitor.deliver()
	}
}

func (s *Socket) onMonitorMessage(m Message) {
	if len(m.Frames) != 2 || len(m.Frames[0]) != 6 {
		return
	}
	event := Event{Kind: Refused, Endpoint: string(m.Frames[1])}
	value := int(binary.NativeEndian.Uint32(m.Frames[0][2:]))
	switch kind := zmq.Event(binary.NativeEndian.Uint16(m.Frames[0])); kind {
	case zmq.EVENT_ACCEPTED:
		if s.domain != "" {
			s.peerKeys[value] = nil
		}
		s.refuseIfShort(value)
		return
	case zmq.EVENT_HANDSHAKE_SUCCEEDED:
		event.Kind = Connected
	case zmq.EVENT_DISCONNECTED:
		event.Kind, event.Connection = Disconnected, value
		delete(s.peerKeys, value)
	default:
		event.Err = s.explainRefusal(kind, event.Endpoint)
		if s.options.Server != nil && kind == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL && s.loop.auth.mismatches.Allow() {
			s.loop.log.Warn("refused a connection", "error", event.Err)
		}
	}
	if s.handshake == inferred && event.Kind == Refused {
		return // libzmq calls the end of a ZMTP 2.0 connection a failed handshake
	}
	repeated := s.handshake == inferred && event.Kind == Connected
	if s.handshake = reported; s.options.OnEvent != nil && !repeated {
		s.options.OnEvent(event)
	}
}

func (s *Socket) explainRefusal(kind zmq.Event, endpoint string) error {
	switch client := s.options.Client; {
	case s.options.Server != nil:
		return fmt.Errorf("%w: a peer of %s has no key, a key that is not allowed, or the wrong key for this server, which is %s",
			curve.ErrRefused, endpoint, s.options.Server.Secret.Public())
	case client != nil && kind == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
		return fmt.Errorf("%w: %s does not allow the key %s; add it to the server's allowed keys",
			curve.ErrRefused, endpoint, client.Secret.Public())
	case client != nil:
		return fmt.Errorf("%w: %s is the wrong server key for %s, or that server does not use CurveZMQ",
			curve.ErrRefused, client.Server, endpoint)
	case kind == zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL:
		return fmt.Errorf("%w: %s requires a key; give a secret key and the server's public key", curve.ErrRefused, endpoint)
	}
	return fmt.Errorf("%s hung up during the handshake: it may require a CurveZMQ key, be short of file descriptors, or not speak ZeroMQ", endpoint)
}
