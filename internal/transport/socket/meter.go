//go:build cgo

package socket

import (
	"reflect"
	"unsafe"
)

// Meter bounds what libzmq reads for a loop. Package intake has the only one, and
// is kept apart so that clients and workers do not link it.
type Meter interface {
	// Expect is given the MaxSize of each socket.
	Expect(size int64)
	// Received is told of each message from a connection, with all its frames.
	// securedConnection is Message.Connection under CurveZMQ, and otherwise -1.
	Received(securedConnection, frames int, size int64)
	HoldLarge(hold bool)
	// Turn is called at the end of each turn of the loop.
	Turn()
	// Close is called once the sockets are closed, while libzmq's threads still run.
	Close()
}

type noMeter struct{}

func (noMeter) Expect(int64)             {}
func (noMeter) Received(int, int, int64) {}
func (noMeter) HoldLarge(bool)           {}
func (noMeter) Turn()                    {}
func (noMeter) Close()                   {}

// SetMeter must come before the first Open.
func (l *Loop) SetMeter(m Meter) { l.meter = m }

// Handles gives a Meter's C code the ZeroMQ context, which zmq4 does not export,
// and a descriptor that wakes the loop when written to.
func (l *Loop) Handles() (context unsafe.Pointer, wake int) {
	return reflect.ValueOf(l.context).Elem().FieldByName("ctx").UnsafePointer(), l.poller.wakeDescriptor()
}

// HoldLargeMessages makes them wait at their senders, on a loop with a Meter,
// while small ones still arrive.
func (l *Loop) HoldLargeMessages(hold bool) { l.meter.HoldLarge(hold) }

// CatchUp makes CaughtUp false until each socket has been found empty, or has
// delivered most messages. A paused socket is not found empty.
func (l *Loop) CatchUp(most int) {
	l.behind = make(map[*Socket]int, len(l.sockets))
	for _, s := range l.sockets {
		l.behind[s] = most
		s.markReady()
	}
}

// CaughtUp reports whether the last CatchUp is done.
func (l *Loop) CaughtUp() bool { return len(l.behind) == 0 }

func (s *Socket) noteRead(messages int, emptied bool) {
	if left, behind := s.loop.behind[s]; behind && left > messages && !emptied {
		s.loop.behind[s] = left - messages
	} else if behind {
		delete(s.loop.behind, s)
	}
}

// noteReceived counts frames without a Router's routing id.
func (s *Socket) noteReceived(m *Message, frames int, size int64) {
	if s.endpoint == "" {
		return // inproc
	}
	connection := -1
	if s.secured() {
		connection = m.Connection
	}
	if s.options.Type == Router {
		frames, size = frames-1, size-int64(len(m.Frames[0]))
	}
	s.loop.meter.Received(connection, frames, size)
}

func (s *Socket) secured() bool { return s.options.Server != nil || s.options.Client != nil }
