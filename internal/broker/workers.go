package broker

import (
	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// workers speaks MDP/Worker.
type workers struct {
	port   *port
	roster *routing.WorkerSet
}

func newWorkers(p *port) *workers {
	ws := &workers{port: p}
	ws.roster = p.x.NewWorkerSet(ws, p.x.Heartbeat)
	return ws
}

func (ws *workers) receive(from []byte, command mdp.Message, m socket.Message) {
	switch w := ws.roster.Heard(from); {
	case command.Kind == mdp.Ready && w == nil:
		if err := ws.port.x.CheckWorker(command.Service, m.Rights); err != nil {
			ws.port.x.Drop(routing.Forbidden, "error", err)
			ws.dismiss(from, nil)
			return
		}
		ws.roster.Add(&routing.Worker{ID: from}, command.Service)
	case command.Kind == mdp.Disconnect:
		if w != nil {
			ws.roster.Leave(w)
		}
	// Rights are checked again since another key can take over a routing id.
	case w == nil || !w.Allows(m.Rights):
		ws.dismiss(from, w)
	case command.Kind == mdp.Reply && w.Busy():
		ws.roster.Reply(w, command.Body, m.Truncated)
	case command.Kind != mdp.Heartbeat:
		ws.dismiss(from, w)
	}
}

func (ws *workers) retire(from []byte, rights curve.Rights) {
	if w := ws.roster.Heard(from); w != nil && w.Allows(rights) {
		ws.roster.Retire(w)
	}
}

// invalid dismisses the sender of a malformed message if it is a worker. It may
// have meant that as its reply, and would then stay busy for ever.
func (ws *workers) invalid(from []byte) {
	if w := ws.roster.Heard(from); w != nil {
		ws.dismiss(from, w)
	}
}

func (ws *workers) dismiss(id []byte, w *routing.Worker) {
	// If this is lost, the worker's next command gets the same answer.
	_ = ws.port.send(id, mdp.Message{Kind: mdp.Disconnect})
	if w != nil {
		ws.roster.Remove(w)
	}
}

func (ws *workers) SendRequest(w *routing.Worker, r *routing.Request) error {
	return ws.port.send(w.ID, mdp.Message{Kind: mdp.Request, Address: r.Address, Body: r.Body})
}

func (ws *workers) SendHeartbeat(w *routing.Worker) error {
	return ws.port.send(w.ID, mdp.Message{Kind: mdp.Heartbeat})
}
