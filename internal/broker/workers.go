package broker

import (
	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/link"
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
		if ws.admit(from, command.Service, m.Rights) {
			ws.set.Add(&routing.Worker{ID: from, Worker: link.Worker{Name: routing.WorkerName(from, m.Address)}}, command.Service)
		}
	case command.Kind == mdp.Disconnect:
		if w != nil {
			ws.set.Leave(w)
		}
	// Rights are checked again since another key can take over a routing id.
	case w == nil || !w.Allows(m.Rights):
		ws.disconnect(from, w)
	case command.Kind == mdp.Reply && w.Busy():
		ws.set.Reply(w, command.Body, m.Truncated)
	case command.Kind == mdp.Heartbeat:
		ws.set.Heartbeat(w)
	default:
		ws.disconnect(from, w)
	}
}

// isReady reports whether the frames read so far end with READY's command.
func isReady(read [][]byte) bool {
	return len(read) == 4 && len(read[3]) == 1 && mdp.Kind(read[3][0]) == mdp.Ready
}

// admit disconnects a worker that may not serve a service.
func (ws *workers) admit(from []byte, service string, rights curve.Rights) bool {
	err := ws.socket.router.CheckWorker(service, rights)
	if err != nil {
		ws.socket.router.Drop(routing.Forbidden, "error", err)
		ws.disconnect(from, nil)
	}
	return err == nil
}

// register serves mdp.MMIRegister.
func (ws *workers) register(from []byte, body [][]byte, rights curve.Rights, answer func(...string)) {
	switch w := ws.set.Heard(from); {
	case w != nil:
		ws.disconnect(from, w)
	case len(body) != 2 || !link.IsWorkerName(string(body[1])):
		answer("400", "send two frames: the service, and the worker's name as 1 to 255 bytes of text with no control characters")
	case ws.admit(from, string(body[0]), rights):
		answer(mdp.MMIFound)
		ws.set.Add(&routing.Worker{ID: from, Worker: link.Worker{Name: string(body[1]), Leases: true}}, string(body[0]))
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

func (ws *workers) SendRequest(w *routing.Worker, address []byte, body [][]byte) error {
	return ws.socket.send(w.ID, mdp.Message{Kind: mdp.Request, Address: address, Body: body})
}

func (ws *workers) SendHeartbeat(w *routing.Worker) error {
	return ws.socket.send(w.ID, mdp.Message{Kind: mdp.Heartbeat})
}
