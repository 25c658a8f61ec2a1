//go:build cgo

package socket

import (
	"cmp"
	"errors"
	"math"
	"time"

	zmq "github.com/pebbe/zmq4"

	"github.com/titanic/titanic/curve"
)

// Type is a ZeroMQ socket type.
type Type int

// The socket types in use.
const (
	Router = Type(zmq.ROUTER)
	Dealer = Type(zmq.DEALER)
	Pub    = Type(zmq.PUB)
	Sub    = Type(zmq.SUB)
	XPub   = Type(zmq.XPUB)
	pair   = Type(zmq.PAIR)
)

// MaxFrames is the most frames kept of one message: twice what a job may have.
const MaxFrames = 1 << 17

// Headroom is the MaxSize for a socket whose messages should be at most
// expected bytes. It is well above that, so that an ordinary oversize request
// gets an answer and not a dropped connection.
func Headroom(expected int64) int64 { return max(4*min(expected, math.MaxInt64/16), 64<<20) }

// Options describe a socket. Only Type is required.
type Options struct {
	Type Type
	// OnMessage gets each message, and owns its frames. Nil discards them.
	OnMessage func(Message)
	// OnEvent hears of connections. It costs a connecting socket two more descriptors.
	OnEvent func(Event)

	// MaxSize bounds a received message; zero means no bound. One frame over
	// it makes libzmq drop the connection, and a connecting socket does not
	// reconnect after that. Many smaller frames arrive as a Truncated message,
	// unless they pass the limit of the loop's Meter, which drops the connection.
	MaxSize int64
	// SendQueue and ReceiveQueue are the high-water marks, in messages for each
	// peer. Zero means 1,000.
	SendQueue, ReceiveQueue int
	// Linger is how long unsent messages are kept after Close.
	Linger time.Duration
	// Identity is the routing id that a ROUTER on the other side sees.
	Identity string
	// Immediate makes Send fail with ErrFull, not queue, while there is no connection.
	Immediate bool
	// Connections fills Message.Connection, at a cost for each message, and has
	// every Disconnected delivered before a message of a connection that
	// reuses its number.
	Connections bool
	// WantsAddress is given the frames of a message that have been read, before each
	// further one. Saying yes fills Message.Address, at a cost.
	WantsAddress func(read [][]byte) bool

	// Server secures a socket that binds, and Client one that connects.
	Server *curve.Server
	Client *curve.Client
	// Needs, unless zero, has Server let in only the keys with that right. A socket that
	// publishes must then be an XPub, whose subscriptions show which key a connection has.
	Needs curve.Rights
}

func (o *Options) apply(z *zmq.Socket) error {
	errs := []error{
		z.SetLinger(o.Linger),
		z.SetImmediate(o.Immediate),
		z.SetSndhwm(cmp.Or(o.SendQueue, 1000)),
		z.SetRcvhwm(cmp.Or(o.ReceiveQueue, 1000)),
		z.SetMaxmsgsize(cmp.Or(o.MaxSize, -1)),
		// A peer's machine can vanish without closing its connections. ZMTP's
		// own heartbeats would see that too, but older peers do not speak them.
		z.SetTcpKeepalive(1),
		z.SetTcpKeepaliveIdle(10),
		z.SetTcpKeepaliveIntvl(5),
		z.SetTcpKeepaliveCnt(3),
		z.SetBacklog(4096),
	}
	if o.Type == Router {
		// Otherwise a ROUTER drops in silence what it cannot send, and ignores
		// a peer that returns under its old identity. But handover looks at no
		// key: it would give any peer the messages of one with more rights.
		errs = append(errs, z.SetRouterMandatory(1), z.SetRouterHandover(o.Server == nil))
	}
	if o.Server == nil && o.Client == nil {
		// libzmq 4.3.4 never stops this timer for a ZMTP 2.0 peer, and so cuts it off
		// after 30 s. Such a peer has no CurveZMQ.
		errs = append(errs, z.SetHandshakeIvl(0))
	}
	if o.Type == XPub {
		errs = append(errs, z.SetXpubVerbose(1))
	}
	if o.Identity != "" {
		errs = append(errs, z.SetIdentity(o.Identity))
	}
	if o.Type == pair {
		// libzmq's I/O thread blocks when a monitor's queue is full.
		errs = append(errs, z.SetRcvhwm(0))
	}
	return errors.Join(errs...)
}
