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

// answer is a reply on its way to a client.
type answer struct {
	envelope, reply [][]byte
	undelivered     func(reply [][]byte) // may be nil
}

func cost(a answer) int64 {
	return mdp.Size(a.envelope) + mdp.Size(a.reply) + frameCost*int64(len(a.envelope)+len(a.reply))
}

// drop tells the service of a success that its caller will not hear of.
func (a answer) drop() {
	if a.undelivered != nil && string(a.reply[0]) == wire.StatusOK {
		a.undelivered(a.reply)
	}
}

func (s *Server) reply(r request, reply [][]byte) {
	client, a := r.envelope[0], answer{r.envelope, reply, s.services[r.service].Undelivered}
	if s.outbox.Try(client, a) {
		return
	}
	if s.outbox.Bytes()+cost(a) > s.maxHeld/2 && cost(answer{reply: reply}) > smallReply {
		a.drop()
		refusal := wire.Error{Code: wire.CodeStorage, Text: "the reply was dropped, as earlier ones have not been read; read them, and ask again"}
		a.reply = refusal.Frames()
	}
	if s.outbox.Hold(client, a); s.outbox.Bytes() <= s.maxHeld {
		return
	}
	dropped := s.outbox.DropLargest(math.MaxInt, false)
	for _, a := range dropped {
		a.drop()
	}
	if s.warnings.Allow() {
		s.config.Log.Warn("dropped replies that a Freelance client does not read; it must ask again", "replies", len(dropped))
	}
}

// transmit drops the reply to a client that has left, which asks again if it returns.
func (s *Server) transmit(_ []byte, a answer) bool {
	err := s.socket.Send(slices.Concat(a.envelope, a.reply))
	if errors.Is(err, socket.ErrNoPeer) {
		a.drop()
	}
	return !errors.Is(err, socket.ErrFull)
}
