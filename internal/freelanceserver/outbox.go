package freelanceserver

import (
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/socket"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/tsp"
)

const (
	// Past half of maxHeldBytes, a reply over smallReply is not held but refused,
	// so that a client that is only slow hears of each request. Past all of it,
	// the client that has most held loses that.
	maxHeldBytes = 512 << 20
	smallReply   = 1024
	// frameCost stands for the memory that a frame takes besides its bytes.
	frameCost = 64
	// A ROUTER does not say when a client has room again, so it is tried, less
	// and less often while no client has.
	firstRetry, lastRetry = time.Millisecond, 100 * time.Millisecond
)

// outbox holds the replies that do not fit in a client's queue.
type outbox struct {
	socket   *socket.Socket
	log      *slog.Logger
	retry    *socket.Timer
	delay    time.Duration
	warnings socket.Throttle

	backlogs        map[string]*backlog // by routing id
	count           int
	bytes, maxBytes int64
}

type backlog struct {
	messages [][][]byte
	bytes    int64
}

func newOutbox(loop *socket.Loop, s *socket.Socket, log *slog.Logger) *outbox {
	o := &outbox{socket: s, log: log, backlogs: map[string]*backlog{}, maxBytes: maxHeldBytes}
	o.retry = loop.NewTimer(o.flush)
	return o
}

func cost(message [][]byte) int64 { return mdp.Size(message) + frameCost*int64(len(message)) }

// send drops the reply to a client that has left, which asks again if it returns.
func (o *outbox) send(envelope, reply [][]byte) {
	message := slices.Concat(envelope, reply)
	b := o.backlogs[string(message[0])]
	if b == nil {
		if !errors.Is(o.socket.Send(message), socket.ErrFull) {
			return
		}
		b = &backlog{}
		o.backlogs[string(message[0])] = b
		o.delay = firstRetry
		o.retry.Reset(o.delay)
	}
	if o.bytes+cost(message) > o.maxBytes/2 && cost(reply) > smallReply {
		refusal := tsp.Error{Code: tsp.CodeStorage, Text: "the reply was dropped, as earlier ones have not been read; read them, and ask again"}
		message = slices.Concat(envelope, refusal.Frames())
	}
	b.messages = append(b.messages, message)
	o.account(b, 1, cost(message))
	if o.bytes > o.maxBytes {
		o.dropLargest()
	}
}

func (o *outbox) account(b *backlog, count int, bytes int64) {
	b.bytes += bytes
	o.bytes += bytes
	o.count += count
}

func (o *outbox) flush() {
	before := o.count
	for client, b := range o.backlogs {
		for len(b.messages) > 0 && !errors.Is(o.socket.Send(b.messages[0]), socket.ErrFull) {
			o.account(b, -1, -cost(b.messages[0]))
			b.messages[0], b.messages = nil, b.messages[1:]
		}
		if len(b.messages) == 0 {
			delete(o.backlogs, client)
		}
	}
	if o.delay = min(2*o.delay, lastRetry); o.count < before {
		o.delay = firstRetry
	}
	if o.count > 0 {
		o.retry.Reset(o.delay)
	}
}

func (o *outbox) dropLargest() {
	var client string
	largest := &backlog{}
	for id, b := range o.backlogs {
		if b.bytes > largest.bytes {
			client, largest = id, b
		}
	}
	if o.warnings.Allow() {
		o.log.Warn("dropped replies that a Freelance client does not read; it must ask again", "replies", len(largest.messages))
	}
	o.account(largest, -len(largest.messages), -largest.bytes)
	delete(o.backlogs, client)
}
