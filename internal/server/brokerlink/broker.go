// Package brokerlink attaches Titanic to a Majordomo broker over sockets: as many
// workers for its own services, and as many clients for the dispatcher.
// Everything in it runs on the server's socket loop.
package brokerlink

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// reopenAfter is the pause before a new control socket, when the last one
// could not be opened or was refused.
const reopenAfter = time.Second

// Config describes one broker.
type Config struct {
	Endpoint  string
	Heartbeat time.Duration
	MaxSize   int64 // of a message that is received
	// Disconnect sends DISCONNECT on stopping even if the broker is not Titanic's.
	Disconnect bool
	// OnWaitersFull is called when a shortage of descriptors leaves no
	// registration free for another titanic.wait request.
	OnWaitersFull func()
	Curve         *curve.Client
	Log           *slog.Logger
}

// Broker is the connection to one broker, and the dispatcher's link.Link to it.
//
// One control socket tells whether the broker is there and carries the
// management questions. When its connection ends, all that the broker held is
// taken as lost.
type Broker struct {
	loop   *socket.Loop
	config Config
	log    *slog.Logger
	events link.Events

	control   *socket.Socket
	reopen    *socket.Timer
	connected bool
	up        bool
	faults    socket.Throttle

	questions questions
	distance  distance
	survey    survey
	watcher   watcher
	requests  requests
	offers    offers
}

// New returns a Broker that does nothing until Start.
func New(loop *socket.Loop, config Config) *Broker {
	b := &Broker{loop: loop, config: config, log: config.Log.With("broker", config.Endpoint)}
	b.reopen = loop.NewTimer(b.open)
	b.watcher = watcher{services: map[string]*link.Presence{}, timer: loop.NewTimer(b.poll)}
	b.requests = requests{byTicket: map[link.RequestID]*request{}, lines: map[string]*line{}}
	return b
}

// Link gives the broker the receiver of its events. It must precede Start.
func (b *Broker) Link(events link.Events) link.Link {
	b.events = events
	return b
}

// Start connects, now or whenever the broker appears, and offers services on it.
func (b *Broker) Start(services []link.Service) error {
	if err := b.offer(services); err != nil {
		return err
	}
	b.open()
	b.loop.After(b.config.Heartbeat, func() {
		if !b.connected {
			b.log.Warn("no broker answers yet; waiting for it")
		}
	})
	return nil
}

// Reached reports whether the broker is connected, even as the passive one of a pair.
func (b *Broker) Reached() bool { return b.up || b.survey.ours }

func (b *Broker) dial(onMessage func(mdp.Message, bool), onEvent func(socket.Event)) (*socket.Socket, error) {
	return b.loop.Dial(b.config.Endpoint, socket.Options{
		Type: socket.Dealer, MaxSize: b.config.MaxSize, Client: b.config.Curve, OnEvent: onEvent,
		OnMessage: func(received socket.Message) {
			if m, err := mdp.Parse(received.Frames); err == nil {
				onMessage(m, received.Truncated)
			} else {
				b.warn("ignoring a message from the broker", err)
			}
		},
	})
}

func call(s *socket.Socket, service string, body ...[]byte) error {
	return s.Send(mdp.Message{Kind: mdp.Client, Service: service, Body: body}.Frames())
}

func (b *Broker) open() {
	var err error
	if b.control, err = b.dial(b.onAnswer, b.onEvent); err != nil {
		b.warn("cannot connect to the broker; will try again", err)
		b.reopen.Reset(reopenAfter)
	}
}

func (b *Broker) onEvent(event socket.Event) {
	switch event.Kind {
	case socket.Connected:
		b.connected = true
		b.startSurvey()
	case socket.Disconnected:
		if b.connected {
			b.lose("its connection closed", 0)
		}
	case socket.Refused:
		b.warn("the broker refused the connection; will try again", event.Err)
		b.lose("it refused the connection", reopenAfter)
	}
}

// lose starts over on new sockets, so that nothing meant for the old
// connection reaches a restarted broker.
func (b *Broker) lose(why string, pause time.Duration) {
	if b.connected {
		b.log.Warn("lost the broker; its jobs will be sent again", "why", why)
	}
	b.connected = false
	b.control.Close()
	b.questions, b.distance = questions{}, distance{}
	b.endSurvey()
	b.endSweep()
	b.watcher.timer.Stop()
	b.setUp(false)
	b.reopen.Reset(pause)
}

func (b *Broker) setUp(up bool) {
	if up == b.up {
		return
	}
	if b.up = up; up {
		b.log.Info("dispatching through the broker", "kind", b.survey.kind())
	} else {
		b.dropRequests()
		b.watcher.forgetPresence()
	}
	b.events.Up(up)
}

func (b *Broker) warn(message string, err error) {
	if b.faults.Allow() {
		b.log.Warn(message, "error", err)
	}
}

// trace logs a job's request or reply under -v.
func (b *Broker) trace(message, service string, body [][]byte) {
	if b.log.Enabled(context.Background(), slog.LevelDebug) {
		b.log.Debug(message, "service", service, "count", len(body), "frames", fmt.Sprintf("%.128q", body[:min(len(body), 16)]))
	}
}
