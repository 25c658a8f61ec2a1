// Package link holds the small interfaces by which Titanic attaches to a
// broker. The built-in broker fills them in process and package brokerlink over
// sockets, so the rules above them exist once.
//
// It also has what both ends of a link share: a job's mark and the reports on it
// (mark.go), and the rule that keeps jobs from a bad worker (health.go).
//
// Everything here is called on the server's socket loop and must not block.
package link

import (
	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
)

// Handler serves one request. It calls reply exactly once, on the loop, before
// it returns or later.
type Handler func(body [][]byte, reply func(body [][]byte))

// Service is one of Titanic's own services.
type Service struct {
	Name    string
	Handler Handler
	// Undelivered, if set, gets a reply that is known not to have reached its caller.
	Undelivered func(reply [][]byte)
}

// RightToCall is what a key needs to send a request to a service.
func RightToCall(service string) curve.Rights {
	if service == wire.ServiceWork {
		return curve.Work
	}
	return curve.Call
}

// HoldsCalls reports whether a service leaves requests unanswered for up to a minute.
func HoldsCalls(service string) bool {
	return service == wire.ServiceWait || service == wire.ServiceWork
}

// RequestID names one request sent through a Link. The sender chooses it, and
// never uses it twice.
type RequestID uint64

// Request is one attempt at a job.
type Request struct {
	ID      RequestID
	Service string
	Body    [][]byte
	// Job goes before the body for a worker that takes leases, and with Envelope
	// for any worker.
	Job      jobframe.Envelope
	Envelope bool
	Retry    Retry
}

// PlainBody is what to send where nothing is known of the worker.
func (r Request) PlainBody() [][]byte {
	return r.Mark().Body(r.Body, false)
}

// Worker is who took a request.
type Worker struct {
	// Name is printable, and at most wire.MaxWorkerName bytes. The registrations
	// of a worker that gave its name share it.
	Name string
	// Leases says that it has the job's ticket, and shows that it lives.
	Leases bool
}

// Link is the dispatcher's way to the workers behind one broker. Its methods
// never call Events before they return.
type Link interface {
	// Watch starts or stops Presence events for a service. Starting is
	// followed by one as soon as the link is up and knows.
	Watch(service string, on bool)
	// Send queues a request. At most one of Replied and Lost follows, and
	// nothing if a worker takes it and stays silent.
	Send(Request)
	// Withdraw takes a request back if no worker has it yet, and reports
	// whether it did. No event follows a withdrawal.
	Withdraw(id RequestID) bool
	// Forget stops listening for a request's reply.
	Forget(id RequestID)
}

// Events is what a Link tells its user. A link starts down.
type Events interface {
	// Up says whether the broker is reached and active. Going down ends every
	// request and all that Presence said; watches stay.
	Up(up bool)
	// Presence gives what is known of a watched service's workers, when that changes.
	Presence(service string, presence Presence)
	// Started says that a worker has taken a request. It, Alive and Silent come
	// only from links whose Presence has Reports.
	Started(id RequestID, worker Worker)
	// Alive says that the request's worker has sent a heartbeat while working on
	// it. The worker counts as alive until Silent, whenever the next Alive comes.
	Alive(id RequestID)
	// Silent says that a worker which was alive, or which takes leases, has sent
	// nothing for a lease's length. Its reply, or Alive, may still follow.
	Silent(id RequestID)
	// Replied delivers a request's reply.
	Replied(id RequestID, body [][]byte)
	// Lost says that no reply will come.
	Lost(id RequestID, loss Loss)
}

// Loss is why a request will get no reply.
type Loss int

const (
	// Unsent means that no worker saw the request.
	Unsent Loss = iota
	// WorkerGone means that its worker left or its connection closed.
	WorkerGone
	// ReplyTooLarge means that the reply was more than the socket keeps.
	ReplyTooLarge
	// RequestTooLarge means that the request was more than the broker keeps.
	RequestTooLarge
)

// Presence is what a broker tells of one service's workers.
type Presence struct {
	Certainty Certainty
	// Workers counts busy ones too. Below Counted it is 0 or 1, for "none" and
	// "some". With Reports it has one more for each retry that waits for another
	// worker, so that the idle one is sent other work.
	Workers int
	// Reports says that Started, Alive and Silent are sent, and Lost whenever no
	// reply can come: a started request with no Lost is still with its worker.
	Reports bool
	// Leases says that some worker takes leases.
	Leases bool
}

// Certainty is how far a Presence can be trusted.
type Certainty int

const (
	// NoMMI is a broker without 8/MMI: it tells nothing.
	NoMMI Certainty = iota
	// StickyMMI is a broker that says "some" for ever once it has seen a name.
	StickyMMI
	// IdleOnly is a broker that also says "none" while every worker is busy.
	IdleOnly
	// StandardMMI is a broker that follows 8/MMI. It may count a worker that died busy.
	StandardMMI
	// Counted is Titanic's broker over a socket: the count was true just now.
	Counted
	// Exact is the built-in broker: the count is true, and requests can be withdrawn.
	Exact
)
