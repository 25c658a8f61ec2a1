package broker

import (
	"errors"
	"fmt"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/outbox"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// replies holds those for clients that read slowly, within the broker's limits.
type replies struct {
	router *routing.Router
	outbox *outbox.Outbox[reply]
}

type reply struct {
	message mdp.Message
	sender  *sender
	partOf  *routing.Request // for a partial reply
}

func newReplies(rt *routing.Router) *replies {
	rs := &replies{router: rt}
	rs.outbox = outbox.New(rt.Loop, rs.transmit, func(r reply) int64 { return routing.MemorySize(r.message.Body) + int64(len(r.message.Service)) })
	return rs
}

func (rs *replies) send(to []byte, r reply) {
	o := rs.outbox
	if o.Try(to, r) {
		return
	}
	for o.Hold(to, r); o.Count() > rs.router.MaxQueued || o.Bytes() > rs.router.MaxQueuedBytes; {
		rs.drop(routing.ClientSlow, o.DropLargest(1, o.Count() > rs.router.MaxQueued)[0])
	}
}

func (rs *replies) transmit(to []byte, r reply) bool {
	err := r.sender.send(to, r.message)
	if errors.Is(err, socket.ErrFull) {
		return false
	}
	if err != nil {
		rs.drop(routing.ClientGone, r)
	}
	return true
}

func (rs *replies) drop(why routing.Drop, r reply) {
	rs.router.Drop(why, "service", fmt.Sprintf("%.255s", r.message.Service))
	if r.partOf != nil {
		rs.router.Abandon(r.partOf) // no later part may follow the gap
	} else {
		rs.router.Undelivered(r.message.Service, r.message.Body)
	}
}
