package broker

import (
	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// workers speaks MDP/Worker.
type workers struct {
	socket *tracedSocket
	set    *routing.WorkerSet
}

func (ws *workers) receive(from []byte, command mdp.Message, m socket.Message) {
	switch w := ws.set.Heard(from); {
	case command.Kind == mdp.Ready && w == nil:
		if err := ws.socket.router.CheckWorker(command.Service, m.Rights); err != nil {
			ws.socket.router.Drop(routing.Forbidden, "error", err)
			ws.disconnect(from, nil)
			return
		}
		ws.set.Add(&routing.Worker{ID: from}, command.Service)
	case command.Kind == mdp.Disconnect:
		if w != nil {
			ws.set.Leave(w)
		}
	// Rights are checked again since another key can take over a routing id.
	case w == nil || !w.Allows(m.Rights):
		ws.disconnect(from, w)
	case command.Kind == mdp.Reply && w.Busy():
		ws.set.Reply(w, command.Body, m.Truncated)
	case command.Kind != mdp.Heartbeat:
		ws.disconnect(from, w)
	}
}

func (ws *workers) retire(from []byte, rights curve.Rights) {
	if w := ws.set.Heard(from); w != nil && w.Allows(rights) {
		ws.set.Retire(w)
	}
}

// invalid disconnects the sender of a malformed message if it is a worker. It may
// have meant that as its reply, and would then stay busy for ever.
func (ws *workers) invalid(from []byte) {
	if w := ws.set.Heard(from); w != nil {
		ws.disconnect(from, w)
	}
}

func (ws *workers) disconnect(id []byte, w *routing.Worker) {
	// If this is lost, the worker's next command gets the same answer.
	_ = ws.socket.send(id, mdp.Message{Kind: mdp.Disconnect})
	if w != nil {
		ws.set.Remove(w)
	}
}

func (ws *workers) SendRequest(w *routing.Worker, r *routing.Request) error {
	return ws.socket.send(w.ID, mdp.Message{Kind: mdp.Request, Address: r.Address, Body: r.Body})
}

func (ws *workers) SendHeartbeat(w *routing.Worker) error {
	return ws.socket.send(w.ID, mdp.Message{Kind: mdp.Heartbeat})
}
