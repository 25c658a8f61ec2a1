// Package link holds the small interfaces by which Titanic attaches to a
// broker. The built-in broker fills them in process and package brokerlink over
// sockets, so the rules above them exist once.
//
// Everything here is called on the server's socket loop and must not block.
package link

// Handler serves one request. It calls reply exactly once, on the loop, before
// it returns or later.
type Handler func(body [][]byte, reply func(body [][]byte))

// Service is one of Titanic's own services.
type Service struct {
	Name    string
	Handler Handler
}

// RequestID names one request sent through a Link. The sender chooses it, and
// never uses it twice.
type RequestID uint64

// Link is the dispatcher's way to the workers behind one broker. Its methods
// never call Events before they return.
type Link interface {
	// Watch starts or stops Presence events for a service. Starting is
	// followed by one as soon as the link is up and knows.
	Watch(service string, on bool)
	// Send queues a request. At most one of Replied and Lost follows, and
	// nothing if a worker takes it and stays silent.
	Send(id RequestID, service string, body [][]byte)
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
	// Started says that a worker has taken a request. Only links whose
	// Presence is Exact send it.
	Started(id RequestID)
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
)

// Presence is what a broker tells of one service's workers.
type Presence struct {
	Certainty Certainty
	// Workers counts busy ones too. Below Counted it is 0 or 1, for "none" and
	// "some".
	Workers int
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
	// Exact is the built-in broker: the count is true, and Started is sent.
	Exact
)
