// Package pirate lets Simple Pirate and Paranoid Pirate (6/PPP) workers, which
// name no service, serve the one that their endpoint stands for.
package pirate

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Config describes one service's endpoint.
type Config struct {
	Service, Endpoint string
	// Heartbeat is the 6/PPP interval; zero means the stock workers' one second.
	Heartbeat time.Duration
}

// listener is one endpoint. A Simple Pirate worker is a REQ socket, so its messages
// start with an empty frame, and it can take nothing but requests, not even heartbeats.
type listener struct {
	router  *routing.Router
	service string
	socket  *socket.Socket
	workers *routing.WorkerSet
	// byConnection finds the worker that has gone, which a heartbeat cannot for a Simple one.
	// A closed connection's last message may be read after the first of the next one with
	// its number, so a number can have several workers, of which at most one lives.
	byConnection map[int][]*routing.Worker
}

// Start listens for workers for as long as the loop runs, and returns the endpoint that it bound.
func Start(router *routing.Router, config Config) (string, error) {
	if err := router.CheckWorker(config.Service, curve.AllRights); err != nil {
		return "", fmt.Errorf("--pirate: %w", err)
	}
	l := &listener{router: router, service: config.Service, byConnection: map[int][]*routing.Worker{}}
	l.workers = router.NewWorkerSet(cmp.Or(config.Heartbeat, time.Second))
	var err error
	l.socket, err = router.Loop.Listen(config.Endpoint, socket.Options{
		Type: socket.Router, OnMessage: l.receive, OnEvent: l.onEvent, Connections: true, MaxSize: router.MaxMessage, Server: router.Curve,
		WantsAddress: func(read [][]byte) bool { return len(read) == 1 },
	})
	if err != nil {
		return "", fmt.Errorf("--pirate %s: %w", config.Service, err)
	}
	return l.socket.Endpoint(), nil
}

func (l *listener) receive(m socket.Message) {
	id, decoded := m.Frames[0], decode(m.Frames[1:])
	w := l.workers.Heard(id)
	if err := l.router.CheckWorker(l.service, m.Rights); err != nil {
		l.router.Drop(routing.Forbidden, "error", err)
		if w != nil { // another key has taken over its routing id
			l.workers.Remove(w)
		}
		return
	}
	switch {
	case decoded.kind == heartbeat:
		if w != nil {
			l.workers.Heartbeat(w)
		}
		// An unknown worker may be busy with a request of the broker before. It
		// gets no heartbeats, and so will start again with READY.
		return
	case decoded.kind == reply && w != nil && w.Busy():
		if w.Connection == m.Connection {
			l.workers.Reply(w, decoded.body, m.Truncated)
			return
		}
		// It has reconnected, and must get nothing as the worker that it was.
		l.workers.Retire(w)
		l.workers.Reply(w, decoded.body, m.Truncated)
	case decoded.kind == reply:
		// The request is long gone, but a REQ socket has no other way to say that it is free.
		l.router.Drop(routing.ClientGone, "service", l.service)
	}
	if w != nil {
		l.workers.Remove(w)
	}
	w = &routing.Worker{ID: id, Codec: l, NoHeartbeats: decoded.fromREQ, Connection: m.Connection}
	w.Name = routing.WorkerName(id, m.Address)
	if m.Connection != 0 {
		others := slices.DeleteFunc(l.byConnection[m.Connection], func(old *routing.Worker) bool { return bytes.Equal(old.ID, id) })
		l.byConnection[m.Connection] = append(others, w)
	}
	l.workers.Add(w, l.service)
}

func (l *listener) onEvent(event socket.Event) {
	if event.Kind != socket.Disconnected {
		return
	}
	for _, w := range l.byConnection[event.Connection] {
		l.workers.Closed(w)
	}
	delete(l.byConnection, event.Connection)
}

func (l *listener) SendRequest(w *routing.Worker, address []byte, body [][]byte) error {
	frames := append(make([][]byte, 0, 4+len(body)), w.ID)
	if w.NoHeartbeats {
		frames = append(frames, nil)
	}
	return l.socket.Send(append(append(frames, address, nil), body...))
}

func (l *listener) SendHeartbeat(w *routing.Worker) error {
	return l.socket.Send([][]byte{w.ID, []byte(heartbeatFrame)})
}
