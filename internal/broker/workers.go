package broker

import (
	"bytes"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

const (
	// A connection gets DISCONNECT at most maxDisconnects times in disconnectPeriod, since
	// some workers answer it with a command that earns another.
	maxDisconnects   = 3
	disconnectPeriod = 10 * time.Second
	maxDisconnected  = 10_000
)

// workers speaks MDP/Worker.
type workers struct {
	router *routing.Router
	set    *routing.WorkerSet
	// noHeartbeats finds, by connection, a worker that has gone and that no heartbeat can find.
	noHeartbeats map[int]*routing.Worker

	disconnects       map[string]int // by routing id
	forgetDisconnects *socket.Timer

	disconnectLog, answerLog socket.Throttle
}

func newWorkers(rt *routing.Router) *workers {
	ws := &workers{router: rt, set: rt.NewWorkerSet(rt.Heartbeat), noHeartbeats: map[int]*routing.Worker{}, disconnects: map[string]int{}}
	ws.forgetDisconnects = rt.Loop.NewTimer(func() { clear(ws.disconnects) })
	return ws
}

func (ws *workers) receive(via *sender, from []byte, command mdp.Message, m socket.Message) {
	switch w := ws.set.Heard(from); {
	case command.Kind == mdp.Ready && w == nil:
		if ws.admit(via, from, command.Service, m.Rights) {
			name := routing.WorkerName(from, m.Address)
			ws.set.Add(&routing.Worker{ID: from, Worker: link.Worker{Name: name}, Codec: via, Connection: m.Connection}, command.Service)
		}
	case command.Kind == mdp.Disconnect:
		if ws.set.ForgetSilent(from); w != nil {
			ws.set.Leave(w)
		}
	case w == nil && command.Kind == mdp.Heartbeat &&
		ws.set.Readmit(from, func(service string) bool { return ws.router.CheckWorker(service, m.Rights) == nil }):
	// Rights are checked again since another key can take over a routing id.
	case w == nil || !w.Allows(m.Rights):
		ws.disconnect(via, from, w)
	case command.Kind == mdp.Reply && answersHeartbeat(w, command):
		ws.stopHeartbeats(w)
	case command.Kind == mdp.Reply && w.Busy():
		ws.set.Reply(w, command.Body, m.Truncated)
	case command.Kind == dialect.Partial && w.Busy():
		ws.set.Partial(w, command.Body, m.Truncated)
	case command.Kind == mdp.Heartbeat:
		ws.set.Heartbeat(w)
	default:
		ws.disconnect(via, from, w)
	}
}

// answersHeartbeat recognises the REPLY of a worker that takes every command for a
// request, as the zeromq.js example does. A heartbeat gave it no address to send back.
func answersHeartbeat(w *routing.Worker, reply mdp.Message) bool {
	return (len(reply.Address) == 0 || string(reply.Address) == "undefined") && !bytes.Equal(reply.Address, w.Client())
}

// stopHeartbeats spares such a worker's handler further empty requests.
func (ws *workers) stopHeartbeats(w *routing.Worker) {
	if w.NoHeartbeats {
		return
	}
	if w.NoHeartbeats = true; w.Connection != 0 {
		ws.noHeartbeats[w.Connection] = w
	}
	if ws.answerLog.Allow() {
		ws.router.Log.Warn("a worker answers HEARTBEAT with REPLY, so it gets no more heartbeats; have it reply only to REQUEST", "worker", w.Name)
	}
}

func (ws *workers) closed(connection int) {
	if w := ws.noHeartbeats[connection]; w != nil {
		delete(ws.noHeartbeats, connection)
		ws.set.Closed(w)
	}
	ws.set.FindClosed()
}

// admit disconnects a worker that may not serve a service.
func (ws *workers) admit(via *sender, from []byte, service string, rights curve.Rights) bool {
	err := ws.router.CheckWorker(service, rights)
	if err != nil {
		ws.router.Drop(routing.Forbidden, "error", err)
		ws.disconnect(via, from, nil)
	}
	return err == nil
}

// register serves mdp.MMIRegister.
func (ws *workers) register(c *clients, from []byte, body [][]byte, rights curve.Rights) {
	switch w := ws.set.Heard(from); {
	case w != nil:
		ws.disconnect(c.sender, from, w)
	case len(body) != 2 || !link.IsWorkerName(string(body[1])):
		c.reply(from, mdp.MMIRegister, "400", "send two frames: the service, and the worker's name as 1 to 255 bytes of text with no control characters")
	case ws.admit(c.sender, from, string(body[0]), rights):
		c.reply(from, mdp.MMIRegister, mdp.MMIFound)
		ws.set.Add(&routing.Worker{ID: from, Worker: link.Worker{Name: string(body[1]), Leases: true}, Codec: c.sender}, string(body[0]))
	}
}

func (ws *workers) retire(from []byte, rights curve.Rights) {
	ws.set.ForgetSilent(from)
	if w := ws.set.Heard(from); w != nil && w.Allows(rights) {
		ws.set.Retire(w)
	}
}

// invalid disconnects the sender of a malformed message if it is a worker. It may
// have meant that as its reply, and would then stay busy for ever.
func (ws *workers) invalid(via *sender, from []byte) {
	if w := ws.set.Heard(from); w != nil {
		ws.disconnect(via, from, w)
	}
}

// disconnect speaks the dialect in which w registered or, if it is nil, that of via.
func (ws *workers) disconnect(via *sender, id []byte, w *routing.Worker) {
	if w != nil {
		via = w.Codec.(*sender)
	}
	if len(ws.disconnects) >= maxDisconnected {
		clear(ws.disconnects)
	}
	if !ws.forgetDisconnects.Active() {
		ws.forgetDisconnects.Reset(disconnectPeriod)
	}
	if ws.disconnects[string(id)]++; ws.disconnects[string(id)] <= maxDisconnects {
		// If this is lost, the worker's next command gets the same answer.
		_ = via.send(id, mdp.Message{Kind: mdp.Disconnect})
	} else if ws.disconnectLog.Allow() {
		ws.router.Log.Warn("ignoring a worker that goes on after DISCONNECT; restart it, and have it reconnect when it gets that command",
			"worker", routing.WorkerName(id, ""))
	}
	if ws.set.ForgetSilent(id); w != nil {
		ws.set.Remove(w)
	}
}
