package broker

import (
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/internal/exchange"
	"github.com/titanic/titanic/internal/socket"
	"github.com/titanic/titanic/mdp"
)

// A Router does not say when a peer's queue has room again, so held replies
// are retried, less and less often while none goes out.
const (
	minRetry = time.Millisecond
	maxRetry = 200 * time.Millisecond
)

// outbox sends replies, and holds in order those of clients that read slowly.
type outbox struct {
	port  *port
	held  map[string]*backlog // by routing id
	count int
	bytes int64
	retry *socket.Timer
	delay time.Duration
}

type backlog struct {
	replies []mdp.Message
	bytes   int64
}

func newOutbox(loop *socket.Loop, p *port) *outbox {
	o := &outbox{port: p, held: map[string]*backlog{}}
	o.retry = loop.NewTimer(o.flush)
	return o
}

func (o *outbox) send(to []byte, reply mdp.Message) {
	b := o.held[string(to)]
	if b == nil {
		if o.try(to, reply) {
			return
		}
		b = &backlog{}
		o.held[string(to)] = b
		o.delay = minRetry
		o.retry.Reset(o.delay)
	}
	b.replies = append(b.replies, reply)
	o.account(b, reply, +1)
	for x := o.port.x; o.count > x.MaxQueued || o.bytes > x.MaxQueuedBytes; {
		o.shed(o.count > x.MaxQueued)
	}
}

// try reports false if the reply should be tried again.
func (o *outbox) try(to []byte, reply mdp.Message) bool {
	err := o.port.send(to, reply)
	if errors.Is(err, socket.ErrFull) {
		return false
	}
	if err != nil {
		o.drop(exchange.ClientGone, reply)
	}
	return true
}

func (o *outbox) drop(why exchange.Drop, reply mdp.Message) {
	o.port.x.Drop(why, "service", fmt.Sprintf("%.255s", reply.Service))
}

func (o *outbox) account(b *backlog, reply mdp.Message, sign int) {
	size := int64(sign) * (exchange.Weigh(reply.Body) + int64(len(reply.Service)))
	o.count += sign
	o.bytes += size
	b.bytes += size
}

// shed drops the newest reply of the client that has most held.
func (o *outbox) shed(byCount bool) {
	worst := &backlog{}
	for _, b := range o.held {
		if byCount && len(b.replies) > len(worst.replies) || !byCount && b.bytes > worst.bytes {
			worst = b
		}
	}
	last := len(worst.replies) - 1
	o.drop(exchange.ClientSlow, worst.replies[last])
	o.account(worst, worst.replies[last], -1)
	worst.replies[last] = mdp.Message{}
	worst.replies = worst.replies[:last]
}

func (o *outbox) flush() {
	before := o.count
	for id, b := range o.held {
		for to := []byte(id); len(b.replies) > 0 && o.try(to, b.replies[0]); b.replies = b.replies[1:] {
			o.account(b, b.replies[0], -1)
			b.replies[0] = mdp.Message{}
		}
		if len(b.replies) == 0 {
			delete(o.held, id)
		}
	}
	o.delay = min(2*o.delay, maxRetry)
	if o.count < before {
		o.delay = minRetry
	}
	if len(o.held) > 0 {
		o.retry.Reset(o.delay)
	}
}
