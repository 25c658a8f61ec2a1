package brokertest

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

// MDP's frames are spelt out here, so that a fault in package mdp cannot hide itself.
const (
	ClientHeader = "MDPC01"
	WorkerHeader = "MDPW01"

	Ready      = "\x01"
	Request    = "\x02"
	Reply      = "\x03"
	Heartbeat  = "\x04"
	Disconnect = "\x05"
)

// Peer is a client or a worker. It sends no heartbeats, and passes over the broker's.
type Peer struct {
	*testkit.Peer
	t testing.TB
}

// Connect makes a peer that has said nothing yet.
func (r *Rig) Connect() Peer { return r.ConnectAs(nil) }

// ConnectAs is Connect with a key.
func (r *Rig) ConnectAs(keys *curve.Client) Peer { return r.ConnectWith(socket.Options{Client: keys}) }

// ConnectWith is Connect with any options.
func (r *Rig) ConnectWith(options socket.Options) Peer {
	r.t.Helper()
	options.Type = socket.Dealer
	return Peer{testkit.Dial(r.t, r.Endpoint, options), r.t}
}

// Worker makes a peer and waits until it is registered.
func (r *Rig) Worker(service string) Peer {
	r.t.Helper()
	before := r.Service(service).Workers
	p := r.Connect()
	p.Command(Ready, service)
	testkit.Until(r.t, "the worker registers", func() bool { return r.Service(service).Workers > before })
	return p
}

// Register is Worker for one that takes leases, and has a name.
func (r *Rig) Register(service, name string) Peer {
	r.t.Helper()
	p := r.Connect()
	p.Ask("mmi.register", service, name)
	p.WantReply("mmi.register", "200")
	return p
}

// Command sends a worker's command.
func (p Peer) Command(frames ...string) {
	p.t.Helper()
	p.Send(append([]string{"", WorkerHeader}, frames...)...)
}

// Ask sends a client's request, waiting for room if need be.
func (p Peer) Ask(service string, body ...string) {
	p.t.Helper()
	frames := testkit.Frames(append([]string{"", ClientHeader, service}, body...)...)
	testkit.Until(p.t, "room to send", func() bool {
		err := p.Do(func(s *socket.Socket) error { return s.Send(frames) })
		if !errors.Is(err, socket.ErrFull) {
			testkit.Must(p.t, err)
		}
		return err == nil
	})
}

// Next returns the next message that is no heartbeat.
func (p Peer) Next() []string {
	p.t.Helper()
	for deadline := time.Now().Add(testkit.Timeout); time.Now().Before(deadline); {
		if frames := p.Receive(); !slices.Equal(frames, []string{"", WorkerHeader, Heartbeat}) {
			return frames
		}
	}
	p.t.Fatal("received nothing but heartbeats")
	return nil
}

// Want fails the test unless the next message has these frames after the empty one.
func (p Peer) Want(frames ...string) {
	p.t.Helper()
	if got, want := p.Next(), append([]string{""}, frames...); !slices.Equal(got, want) {
		p.t.Fatalf("received %.80q, want %.80q", got, want)
	}
}

// WantReply fails the test unless the next message is this reply to a client.
func (p Peer) WantReply(service string, body ...string) {
	p.t.Helper()
	p.Want(append([]string{ClientHeader, service}, body...)...)
}

// Call sends a request of one frame, and fails the test unless it gets this reply.
func (p Peer) Call(service, body string, reply ...string) {
	p.t.Helper()
	p.Ask(service, body)
	p.WantReply(service, reply...)
}

// RoundTrip sends a request, has echo take and return it, and checks the reply.
func (p Peer) RoundTrip(echo func(body ...string), service string, body ...string) {
	p.t.Helper()
	p.Ask(service, body...)
	echo(body...)
	p.WantReply(service, body...)
}

// Sync returns once the broker has handled all that the peer sent, and fails
// the test if it had sent the peer anything else by then.
func (p Peer) Sync() {
	p.t.Helper()
	p.Ask("mmi.broker", "")
	if got := p.Next(); len(got) != 5 || got[2] != "mmi.broker" {
		p.t.Fatalf("received %.80q, want nothing", got)
	}
}

// Queue sends a request of one frame for each body, and then calls Sync.
func (p Peer) Queue(service string, bodies ...string) {
	p.t.Helper()
	for _, body := range bodies {
		p.Ask(service, body)
	}
	p.Sync()
}

// Take fails the test unless the next message is a request with this body, and returns its address.
func (p Peer) Take(body ...string) string {
	p.t.Helper()
	got := p.Next()
	if len(got) < 5 || !slices.Equal(got, append([]string{"", WorkerHeader, Request, got[3], ""}, body...)) {
		p.t.Fatalf("received %.80q, want a request with %.80q", got, body)
	}
	return got[3]
}

// Answer sends a worker's reply.
func (p Peer) Answer(address string, body ...string) {
	p.t.Helper()
	p.Command(append([]string{Reply, address, ""}, body...)...)
}

// Echo takes a request with this body and sends it back.
func (p Peer) Echo(body ...string) {
	p.t.Helper()
	p.Answer(p.Take(body...), body...)
}

// Fail takes a request with this body and asks for a retry.
func (p Peer) Fail(body ...string) {
	p.t.Helper()
	p.Answer(p.Take(body...), "\x00TITANIC-RETRY", "broken")
}

// EchoWorker registers a worker that returns every request and heartbeat by itself.
func (r *Rig) EchoWorker(service string) {
	r.t.Helper()
	testkit.Loop(r.t, func(loop *socket.Loop) {
		var s *socket.Socket
		s, err := loop.Dial(r.Endpoint, socket.Options{Type: socket.Dealer, OnMessage: func(m socket.Message) {
			if string(m.Frames[2]) == Request {
				m.Frames[2] = []byte(Reply)
			}
			_ = s.Send(m.Frames) // fails only once the broker has stopped
		}})
		testkit.Must(r.t, err)
		testkit.Must(r.t, s.Send(testkit.Frames("", WorkerHeader, Ready, service)))
	})
}
