package routing

import (
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
)

// brokerName is the worker's name in the calls that the broker makes to titanic.work.
const brokerName = "titanic-broker"

// Undelivered takes a reply that cannot reach its client. The jobs in an answer
// of titanic.work are handed back, as they would otherwise wait for their leases
// to end and lose an attempt each.
func (rt *Router) Undelivered(name string, reply [][]byte) {
	switch s := rt.services[name]; {
	case s != nil && s.handler != nil && s.handler.undelivered != nil:
		rt.Loop.Post(func() { s.handler.undelivered(reply) })
	case name == wire.ServiceWork && len(reply) == 2 && string(reply[0]) == wire.StatusOK:
		rt.Loop.Post(func() { rt.handBack(reply[1]) })
	}
}

func (rt *Router) handBack(answer []byte) {
	response, err := wire.ParseWorkResponse(answer)
	if err != nil || len(response.Jobs) == 0 {
		return
	}
	call := wire.WorkRequest{Worker: brokerName}
	for _, job := range response.Jobs {
		call.Outcomes = append(call.Outcomes, wire.Outcome{Ticket: job.Ticket, Kind: wire.OutcomeSnooze})
	}
	rt.Submit(wire.ServiceWork, &Request{Origin: Unheeded{}, Address: []byte(brokerName), Body: [][]byte{call.AppendJSON(nil)}})
}

// Unheeded is an Origin that does nothing, to use or to embed.
type Unheeded struct{}

// Started implements Origin.
func (Unheeded) Started(*Request, link.Worker) {}

// Alive implements Origin.
func (Unheeded) Alive(*Request, bool) {}

// Replied implements Origin.
func (Unheeded) Replied(*Request, [][]byte) {}

// Lost implements Origin.
func (Unheeded) Lost(*Request, link.Loss) {}
