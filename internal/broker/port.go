package broker

import (
	"fmt"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// port is the broker's socket, with the tracing of what passes through it.
type port struct {
	x       *routing.Router
	socket  *socket.Socket
	debug   bool
	scratch [][]byte
}

func (p *port) send(to []byte, m mdp.Message) error {
	frames := m.AppendFrames(append(p.scratch[:0], to))
	err := p.Send(frames)
	if cap(frames) <= 64 {
		clear(frames)
		p.scratch = frames
	}
	return err
}

// Send sends frames that start with a routing id.
func (p *port) Send(frames [][]byte) error {
	err := p.socket.Send(frames)
	if err == nil {
		p.observe(false, frames)
	}
	return err
}

func (p *port) observe(inbound bool, frames [][]byte) {
	if p.x.Tap != nil {
		p.x.Tap(inbound, frames)
	}
	if !p.debug {
		return
	}
	const maxFrames = 16
	what, shown := "sent", frames[1:min(len(frames), maxFrames)]
	if inbound {
		what = "received"
	}
	p.x.Log.Debug(what, "peer", fmt.Sprintf("%x", frames[0]), "count", len(frames)-1, "frames", fmt.Sprintf("%.128q", shown))
}
