package broker

import (
	"fmt"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// tracedSocket is the broker's socket, with the tracing of what passes through it.
type tracedSocket struct {
	router  *routing.Router
	raw     *socket.Socket
	debug   bool
	scratch [][]byte
}

// sender sends in one dialect. It is the routing.WorkerCodec of that dialect's workers.
type sender struct {
	*tracedSocket
	codec *dialect.Codec
}

func (s *sender) SendRequest(w *routing.Worker, address []byte, body [][]byte) error {
	return s.send(w.ID, mdp.Message{Kind: mdp.Request, Address: address, Body: body})
}

func (s *sender) SendHeartbeat(w *routing.Worker) error {
	return s.send(w.ID, mdp.Message{Kind: mdp.Heartbeat})
}

func (s *sender) send(to []byte, m mdp.Message) error {
	frames := s.codec.Append(append(s.scratch[:0], to), m, dialect.FromBroker)
	err := s.Send(frames)
	if cap(frames) <= 64 {
		clear(frames)
		s.scratch = frames
	}
	return err
}

// Send sends frames that start with a routing id.
func (s *tracedSocket) Send(frames [][]byte) error {
	err := s.raw.Send(frames)
	if err == nil {
		s.observe(false, frames)
	}
	return err
}

func (s *tracedSocket) observe(inbound bool, frames [][]byte) {
	if s.router.Tap != nil {
		s.router.Tap(inbound, frames)
	}
	if !s.debug {
		return
	}
	const maxFrames = 16
	what, shown := "sent", frames[1:min(len(frames), maxFrames)]
	if inbound {
		what = "received"
	}
	s.router.Log.Debug(what, "peer", fmt.Sprintf("%x", frames[0]), "count", len(frames)-1, "frames", fmt.Sprintf("%.128q", shown))
}
