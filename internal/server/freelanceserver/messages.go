package freelanceserver

import (
	"errors"
	"math"
	"slices"

	"github.com/titanic/titanic/internal/client/freelance"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// request is a client's message, taken apart.
type request struct {
	envelope [][]byte // goes before the reply
	ping     bool
	service  string // empty if missing
	body     [][]byte
}

// parse takes a routing id and at least one frame, in any of the forms in use:
//
//	control, service, body...       the RFC's
//	"", control, service, body...   a REQ socket's, and the Guide's DEALER client's
//	control, "", service, body...   the Guide's Python flcliapi's
//
// A control frame may be empty too, which shows in a known service after it.
func parse(frames [][]byte, known func(service []byte) bool) request {
	control := 1
	if len(frames) > 2 && len(frames[1]) == 0 && !known(frames[2]) {
		control = 2
	}
	rest := frames[control+1:]
	if len(rest) == 0 && string(frames[control]) == freelance.Ping {
		return request{envelope: slices.Clip(frames[:control]), ping: true}
	}
	r := request{envelope: slices.Clip(frames[:control+1])}
	if len(rest) > 1 && len(rest[0]) == 0 {
		rest = rest[1:]
	}
	if len(rest) > 0 {
		r.service, r.body = string(rest[0]), rest[1:]
	}
	return r
}

const (
	// Past half of maxHeldBytes, a reply over smallReply is not held but refused,
	// so that a client that is only slow hears of each request. Past all of it,
	// the client that has most held loses that.
	maxHeldBytes = 512 << 20
	smallReply   = 1024
	// frameCost stands for the memory that a frame takes besides its bytes.
	frameCost = 64
)

func cost(message [][]byte) int64 { return mdp.Size(message) + frameCost*int64(len(message)) }

func (s *Server) reply(envelope, reply [][]byte) {
	client, message := envelope[0], slices.Concat(envelope, reply)
	if s.outbox.Try(client, message) {
		return
	}
	if s.outbox.Bytes()+cost(message) > s.maxHeld/2 && cost(reply) > smallReply {
		refusal := wire.Error{Code: wire.CodeStorage, Text: "the reply was dropped, as earlier ones have not been read; read them, and ask again"}
		message = slices.Concat(envelope, refusal.Frames())
	}
	if s.outbox.Hold(client, message); s.outbox.Bytes() <= s.maxHeld {
		return
	}
	if dropped := s.outbox.DropLargest(math.MaxInt, false); s.warnings.Allow() {
		s.config.Log.Warn("dropped replies that a Freelance client does not read; it must ask again", "replies", len(dropped))
	}
}

// transmit drops the reply to a client that has left, which asks again if it returns.
func (s *Server) transmit(_ []byte, message [][]byte) bool {
	return !errors.Is(s.socket.Send(message), socket.ErrFull)
}
