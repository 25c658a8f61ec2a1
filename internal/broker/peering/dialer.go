package peering

import (
	"errors"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	redialDelay = 250 * time.Millisecond
	// refusedDelay applies to a broker that will not peer until someone corrects it.
	refusedDelay = 2 * time.Second
)

// dialer keeps a connection to one listed peer. Each session gets a new
// socket, so that nothing of the last one arrives late.
type dialer struct {
	*peering
	endpoint    string
	keys        *curve.Client
	socket      *socket.Socket
	session     *session
	redialTimer *socket.Timer // to dial again
	helloTimer  *socket.Timer // to report a hello that has no answer
	logThrottle socket.Throttle
}

func (d *dialer) dial() error {
	var err error
	d.socket, err = d.router.Loop.Dial(d.endpoint, socket.Options{
		Type: socket.Dealer, MaxSize: d.router.MaxMessage, Client: d.keys, OnMessage: d.receive, OnEvent: d.onEvent,
	})
	if err != nil {
		return err
	}
	return d.transmit(message{command: cmdHello, id: d.id})
}

func (d *dialer) redial() {
	d.socket.Close()
	if err := d.dial(); err != nil {
		d.giveUp(err)
	}
}

func (d *dialer) transmit(m message) error { return d.socket.Send(frames(nil, m)) }

func (d *dialer) hangUp(pause time.Duration) {
	d.session = nil
	d.socket.Close()
	d.helloTimer.Stop()
	d.redialTimer.Reset(pause)
}

func (d *dialer) logError(err error) {
	if d.logThrottle.Allow() {
		d.router.Log.Warn("cannot share work with a peer", "endpoint", d.endpoint, "error", err)
	}
}

func (d *dialer) giveUp(err error) {
	d.logError(err)
	d.hangUp(refusedDelay)
}

func (d *dialer) onEvent(event socket.Event) {
	switch {
	case d.session != nil:
		if event.Kind != socket.Connected {
			d.session.endSoon("its connection closed")
		}
	case event.Kind == socket.Refused:
		d.giveUp(event.Err)
	case event.Kind == socket.Disconnected:
		d.hangUp(redialDelay)
	default:
		// The hello is not repeated: a broker without 8/MMI would queue each one for ever.
		d.helloTimer = d.router.Loop.After(mdp.Liveness*d.router.Heartbeat, func() {
			d.logError(errors.New("it does not answer; it must be Titanic's broker and, with CurveZMQ, list this broker's key as an operator's"))
		})
	}
}

func (d *dialer) receive(raw socket.Message) {
	envelope, err := mdp.Parse(raw.Frames)
	if err != nil || envelope.Service != routing.PeerService {
		d.router.Drop(routing.Malformed, "endpoint", d.endpoint)
		return
	}
	m, err := decode(envelope.Body)
	if d.session != nil {
		d.session.receive(m, err, raw.Truncated)
		return
	}
	d.helloTimer.Stop()
	switch {
	case m.command == cmdBye:
		d.giveUp(errors.New("it has too many peers"))
	case m.command != cmdHello:
		d.giveUp(errors.New("it does not peer; --peer takes the endpoint of titanic broker or titanic serve"))
	case m.id == d.id:
		// Every broker of a network may then be given the same list.
		d.router.Log.Info("passing over a peer that is this broker itself", "endpoint", d.endpoint)
		d.socket.Close()
	default:
		d.session = d.begin(m.id, d.endpoint, d.transmit, func() { d.hangUp(redialDelay) })
	}
}
