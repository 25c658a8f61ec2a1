// Package dialect has one codec for each form of Majordomo. All of them turn frames
// into an mdp.Message and back, so the code above them exists once.
//
// Codecs send what their dialect prescribes, and accept what real peers send.
package dialect

import (
	"fmt"

	"github.com/titanic/titanic/mdp"
)

// The kinds of message that 7/MDP lacks. A final reply is mdp.Reply or mdp.Client.
const (
	Partial       mdp.Kind = 0x80 + iota // from a worker
	ClientPartial                        // to a client
)

// Direction tells a client's request from the reply to it, as both are mdp.Client.
type Direction bool

// The directions.
const (
	ToBroker   Direction = true
	FromBroker Direction = false
)

// Codec is one dialect's encoding. Frames have no routing id, and share memory with
// their message. Parse's errors wrap mdp.ErrMalformed.
type Codec struct {
	Name mdp.Dialect
	// HasPartials says that its clients know partial replies.
	HasPartials bool
	// OmitsService says that a reply to a client does not name its service.
	OmitsService bool

	Parse  func(frames [][]byte, d Direction) (mdp.Message, error)
	Append func(dst [][]byte, m mdp.Message, d Direction) [][]byte
}

// All returns every codec, MDP01 first.
func All() []*Codec { return []*Codec{MDP01, mdp02, majortomo, zproto} }

// Named returns the codec of a dialect that has passed its Check.
func Named(name mdp.Dialect) *Codec {
	for _, codec := range All() {
		if codec.Name == name {
			return codec
		}
	}
	return MDP01
}

// Detect tells a message's dialect from its start. What is in none is left to MDP01 to refuse.
func Detect(frames [][]byte) *Codec {
	switch {
	case len(frames) == 0:
	case len(frames[0]) == 0:
		if len(frames) > 1 && isHeader02(frames[1]) {
			return majortomo
		}
	case isHeader02(frames[0]):
		return mdp02
	case hasSignature(frames[0]):
		return zproto
	}
	return MDP01
}

// EndsInReady reports whether frames are the start of a READY, up to its command.
// It is never so for zproto, whose READY is one frame.
func EndsInReady(frames [][]byte) bool {
	n := len(frames)
	return (n == 2 || n == 3) && string(frames[n-1]) == "\x01" &&
		(string(frames[n-2]) == workerHeader01 || string(frames[n-2]) == workerHeader02)
}

func malformed(format string, args ...any) (mdp.Message, error) {
	return mdp.Message{}, fmt.Errorf("%w: %s", mdp.ErrMalformed, fmt.Sprintf(format, args...))
}

// parseCommand reads what follows a worker command, which is alike in all dialects.
func parseCommand(kind mdp.Kind, rest [][]byte) (mdp.Message, error) {
	m := mdp.Message{Kind: kind}
	switch kind {
	case mdp.Ready:
		if len(rest) != 1 {
			return malformed("READY takes one service name")
		}
		m.Service = string(rest[0])
	case mdp.Request, mdp.Reply, Partial:
		if len(rest) == 0 {
			return malformed("a request or reply takes a client address")
		}
		// The Guide's PHP worker leaves out the empty frame.
		if m.Address, m.Body = rest[0], rest[1:]; len(m.Body) > 0 && len(m.Body[0]) == 0 {
			m.Body = m.Body[1:]
		}
	default: // the zeromq.js worker adds its service to DISCONNECT
	}
	return m, nil
}

// appendArguments undoes parseCommand.
func appendArguments(dst [][]byte, m mdp.Message) [][]byte {
	switch m.Kind {
	case mdp.Ready:
		return append(dst, []byte(m.Service))
	case mdp.Request, mdp.Reply, Partial:
		return append(append(dst, m.Address, nil), m.Body...)
	default:
		return dst
	}
}
