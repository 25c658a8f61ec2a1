// Package pirate lets Simple Pirate and Paranoid Pirate (6/PPP) workers, which
// name no service, serve the one that their endpoint stands for.
package pirate

import (
	"cmp"
	"fmt"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Config describes one service's endpoint.
type Config struct {
	Service, Endpoint string
	// Heartbeat is the 6/PPP interval; zero means the stock workers' one second.
	Heartbeat time.Duration
}

// port is one endpoint. A Simple Pirate worker is a REQ socket, so its messages
// start with an empty frame, and it can take nothing but requests: it is Mute.
type port struct {
	x       *routing.Router
	service string
	socket  *socket.Socket
	roster  *routing.WorkerSet
	// byConnection finds the worker that has gone, which no probe could for a mute one.
	byConnection map[int]*routing.Worker
}

// Start listens for workers for as long as the loop runs, and returns the endpoint that it bound.
func Start(loop *socket.Loop, b *broker.Broker, config Config) (string, error) {
	x := b.Router()
	if err := x.CheckWorker(config.Service, curve.AllRights); err != nil {
		return "", fmt.Errorf("--pirate: %w", err)
	}
	p := &port{x: x, service: config.Service, byConnection: map[int]*routing.Worker{}}
	p.roster = x.NewWorkerSet(p, cmp.Or(config.Heartbeat, time.Second))
	var err error
	p.socket, err = loop.Listen(config.Endpoint, socket.Options{
		Type: socket.Router, OnMessage: p.receive, OnEvent: p.onEvent, Connections: true, MaxSize: x.MaxMessage, Server: x.Curve,
	})
	if err != nil {
		return "", fmt.Errorf("--pirate %s: %w", config.Service, err)
	}
	return p.socket.Endpoint(), nil
}

func (p *port) receive(m socket.Message) {
	id, said := m.Frames[0], decode(m.Frames[1:])
	w := p.roster.Heard(id)
	if err := p.x.CheckWorker(p.service, m.Rights); err != nil {
		p.x.Drop(routing.Forbidden, "error", err)
		if w != nil { // another key has taken over its routing id
			p.roster.Remove(w)
		}
		return
	}
	switch {
	case said.kind == heartbeat:
		// An unknown worker may be busy with a request of the broker before. It
		// gets no heartbeats, and so will start again with READY.
		return
	case said.kind == reply && w != nil && w.Busy():
		if w.Connection == m.Connection {
			p.roster.Reply(w, said.body, m.Truncated)
			return
		}
		// It has reconnected, and must get nothing as the worker that it was.
		p.roster.Retire(w)
		p.roster.Reply(w, said.body, m.Truncated)
	case said.kind == reply:
		// The request is long gone, but a REQ socket has no other way to say that it is free.
		p.x.Drop(routing.ClientGone, "service", p.service)
	}
	if w != nil {
		p.roster.Remove(w)
	}
	p.closed(m.Connection)
	w = &routing.Worker{ID: id, NoHeartbeats: said.fromREQ, Connection: m.Connection}
	if m.Connection != 0 {
		p.byConnection[m.Connection] = w
	}
	p.roster.Add(w, p.service)
}

func (p *port) onEvent(event socket.Event) {
	if event.Kind == socket.Disconnected {
		p.closed(event.Connection)
	}
}

func (p *port) closed(connection int) {
	if w := p.byConnection[connection]; w != nil {
		delete(p.byConnection, connection)
		p.roster.Closed(w)
	}
}

func (p *port) SendRequest(w *routing.Worker, r *routing.Request) error {
	frames := append(make([][]byte, 0, 4+len(r.Body)), w.ID)
	if w.NoHeartbeats {
		frames = append(frames, nil)
	}
	return p.socket.Send(append(append(frames, r.Address, nil), r.Body...))
}

func (p *port) SendHeartbeat(w *routing.Worker) error {
	return p.socket.Send([][]byte{w.ID, []byte(heartbeatFrame)})
}
