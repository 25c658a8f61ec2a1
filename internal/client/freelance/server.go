package freelance

import (
	"errors"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/socket"
)

const (
	redialDelay = 100 * time.Millisecond
	// sendQueue holds the requests of a burst of callers. A server that stops
	// reading stops answering pings, and gets no more.
	sendQueue = 1 << 16
)

// server is the client's view of one server.
//
// It has a DEALER of its own, where the RFC has one ROUTER for all. The frames
// are the same, and it works by whatever name or address the server is reached.
type server struct {
	client   *Client
	endpoint string
	socket   *socket.Socket

	untried   bool // the first ping interval is not over, and nothing is known
	connected bool
	broken    bool // the socket is about to be replaced
	alive     bool
	// silence counts pings since the last message. Counting them, and not
	// time, keeps a pause of this process from looking like the server's.
	silence int

	problem  error // why the last connection failed
	refusals int   // handshakes that failed over keys, since the last that did not fail
	refusal  error // the latest of those
}

func (s *server) dial() (err error) {
	s.socket, err = s.client.loop.Dial(s.endpoint, socket.Options{
		Type: socket.Dealer, Client: s.client.config.Curve, SendQueue: sendQueue,
		OnMessage: s.onMessage, OnEvent: s.onEvent,
	})
	if err != nil {
		return err
	}
	s.broken = false
	s.ping()
	return nil
}

// ping ignores a full queue, which shows as silence.
func (s *server) ping() { _ = s.socket.Send([][]byte{[]byte(Ping)}) }

func (s *server) tick() {
	s.untried = false
	if !s.connected {
		return
	}
	if s.silence >= liveness {
		// The connection stays: a server that was only slow still has our requests.
		s.fail(errors.New("it is connected but does not answer pings"))
	}
	s.silence++
	s.ping()
}

func (s *server) fail(problem error) {
	if s.alive {
		s.client.config.Log.Warn("lost a Freelance server", "server", s.endpoint, "error", problem)
	}
	s.alive, s.untried, s.problem = false, false, problem
}

func (s *server) onMessage(m socket.Message) {
	s.silence = 0
	if len(m.Frames) > 1 {
		s.client.onReply(s, m)
	}
	if !s.alive && !s.broken {
		s.alive, s.untried, s.problem, s.refusals = true, false, nil, 0
		s.client.assignAll()
	}
}

func (s *server) onEvent(event socket.Event) {
	switch {
	case s.broken:
	case event.Kind == socket.Connected:
		s.connected, s.silence, s.problem, s.refusals = true, 0, nil, 0
	case event.Kind == socket.Refused:
		if errors.Is(event.Err, curve.ErrRefused) {
			s.refusals, s.refusal = s.refusals+1, event.Err
		}
		s.hangUp(event.Err)
	default:
		s.hangUp(errors.New("it closed the connection"))
	}
}

// hangUp leaves the socket open for a moment, as replies that came before the
// end of the connection may not have been read yet.
func (s *server) hangUp(problem error) {
	s.fail(problem)
	s.connected, s.broken = false, true
	s.client.loop.After(redialDelay, s.redial)
	s.client.forgetRequestsTo(s)
	s.client.assignAll()
}

func (s *server) redial() {
	s.socket.Close()
	if err := s.dial(); err != nil {
		s.problem = err
		s.client.loop.After(time.Second, s.redial)
	}
}

// refusesKey wants two refusals, as a server that dies during a handshake looks like one.
func (s *server) refusesKey() bool { return s.refusals >= 2 }
