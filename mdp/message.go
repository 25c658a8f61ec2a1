// Package mdp encodes and decodes the messages of the Majordomo Protocol
// (7/MDP) and its management interface (8/MMI). It has no sockets.
package mdp

import (
	"errors"
	"fmt"
	"time"
)

const (
	// DefaultEndpoint is where a broker listens unless told otherwise.
	DefaultEndpoint = "tcp://127.0.0.1:5555"
	// DefaultHeartbeat is the interval that stock brokers and workers use.
	DefaultHeartbeat = 2500 * time.Millisecond
	// Liveness is how many silent heartbeat intervals mean that a peer is gone.
	Liveness = 3
)

const (
	clientHeader = "MDPC01"
	workerHeader = "MDPW01"
)

// Kind says what a message is. The worker commands have their wire values.
type Kind byte

// The kinds of message. A client's request and the reply to it have the same
// form, so both are Client.
const (
	Client Kind = iota
	Ready
	Request
	Reply
	Heartbeat
	Disconnect
)

var kindNames = [...]string{"CLIENT", "READY", "REQUEST", "REPLY", "HEARTBEAT", "DISCONNECT"}

// String returns the command's name as the RFC spells it.
func (k Kind) String() string {
	if int(k) < len(kindNames) {
		return kindNames[k]
	}
	return fmt.Sprintf("0x%02x", byte(k))
}

// ErrMalformed is wrapped by every error that Parse returns.
var ErrMalformed = errors.New("malformed MDP message")

// Message is one MDP message, without a ROUTER socket's routing frame.
type Message struct {
	Kind    Kind
	Service string   // for Client and Ready
	Address []byte   // the client's address, for Request and Reply
	Body    [][]byte // for Client, Request and Reply
}

// Parse decodes frames that start with the empty delimiter. The message
// shares their memory.
//
// A missing body is not an error here: stock workers may reply with none, and
// stock brokers pass that on. Whoever takes requests must check for one.
func Parse(frames [][]byte) (Message, error) {
	if len(frames) < 3 || len(frames[0]) != 0 {
		return Message{}, fmt.Errorf("%w: want an empty frame, a header and at least one more frame", ErrMalformed)
	}
	switch string(frames[1]) {
	case clientHeader:
		return Message{Kind: Client, Service: string(frames[2]), Body: frames[3:]}, nil
	case workerHeader:
		return parseCommand(frames[2], frames[3:])
	}
	return Message{}, fmt.Errorf("%w: header %.16q is neither %s nor %s", ErrMalformed, frames[1], clientHeader, workerHeader)
}

func parseCommand(command []byte, rest [][]byte) (Message, error) {
	if len(command) != 1 || Kind(command[0]) < Ready || Kind(command[0]) > Disconnect {
		return Message{}, fmt.Errorf("%w: unknown worker command %.16q", ErrMalformed, command)
	}
	m := Message{Kind: Kind(command[0])}
	switch m.Kind {
	case Ready:
		if len(rest) != 1 {
			return Message{}, fmt.Errorf("%w: READY takes one service name", ErrMalformed)
		}
		m.Service = string(rest[0])
	case Request, Reply:
		if len(rest) < 2 || len(rest[0]) == 0 || len(rest[1]) != 0 {
			return Message{}, fmt.Errorf("%w: %v takes a client address and an empty frame", ErrMalformed, m.Kind)
		}
		m.Address, m.Body = rest[0], rest[2:]
	default:
		if len(rest) != 0 {
			return Message{}, fmt.Errorf("%w: %v takes no further frames", ErrMalformed, m.Kind)
		}
	}
	return m, nil
}

var (
	clientFrame = []byte(clientHeader)
	workerFrame = []byte(workerHeader)
)

// Frames encodes m. The frames share memory with m and with other results, so
// they must not be changed.
func (m Message) Frames() [][]byte {
	return m.AppendFrames(make([][]byte, 0, 5+len(m.Body)))
}

// AppendFrames is Frames appending to dst, which may hold a routing frame.
func (m Message) AppendFrames(dst [][]byte) [][]byte {
	if m.Kind == Client {
		return append(append(dst, nil, clientFrame, []byte(m.Service)), m.Body...)
	}
	dst = append(dst, nil, workerFrame, []byte{byte(m.Kind)})
	switch m.Kind {
	case Ready:
		return append(dst, []byte(m.Service))
	case Request, Reply:
		return append(append(dst, m.Address, nil), m.Body...)
	default:
		return dst
	}
}

// Size is the number of bytes in all frames together.
func Size(frames [][]byte) int64 {
	var size int64
	for _, frame := range frames {
		size += int64(len(frame))
	}
	return size
}
