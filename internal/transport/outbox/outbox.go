// Package outbox holds, in order, the replies that do not fit in a socket's
// queue for their receiver. Its owner bounds it, with DropLargest.
package outbox

import (
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Outbox is used on one loop. R is a reply.
type Outbox[R any] struct {
	send  func(to []byte, reply R) bool
	size  func(R) int64
	held  map[string]*backlog[R] // by routing id; none is empty
	count int
	bytes int64
	retry *socket.Timer
	// ZeroMQ does not say when a peer has room again, so held replies are
	// tried, less and less often while none goes out.
	delay backoff.Backoff
}

type backlog[R any] struct {
	replies []R
	bytes   int64
}

// New makes an empty outbox. send reports false if a reply should be tried again.
func New[R any](loop *socket.Loop, send func(to []byte, reply R) bool, size func(R) int64) *Outbox[R] {
	o := &Outbox[R]{send: send, size: size, held: map[string]*backlog[R]{}}
	o.delay = backoff.Backoff{First: time.Millisecond, Max: 100 * time.Millisecond}
	o.retry = loop.NewTimer(o.flush)
	return o
}

// Count is how many replies are held.
func (o *Outbox[R]) Count() int { return o.count }

// Bytes is their size.
func (o *Outbox[R]) Bytes() int64 { return o.bytes }

// Try sends a reply now, or reports false if it has to be held.
func (o *Outbox[R]) Try(to []byte, reply R) bool {
	return o.held[string(to)] == nil && o.send(to, reply)
}

// Hold keeps a reply until its client has room.
func (o *Outbox[R]) Hold(to []byte, reply R) {
	b := o.held[string(to)]
	if b == nil {
		b = &backlog[R]{}
		o.held[string(to)] = b
		o.delay.Reset()
		o.retry.Reset(o.delay.Next())
	}
	b.replies = append(b.replies, reply)
	o.account(b, reply, +1)
}

// DropLargest takes away up to n of the newest replies of the client that has most
// held, by count or else by size.
func (o *Outbox[R]) DropLargest(n int, byCount bool) []R {
	client, largest := "", &backlog[R]{}
	for id, b := range o.held {
		if byCount && len(b.replies) > len(largest.replies) || !byCount && b.bytes > largest.bytes {
			client, largest = id, b
		}
	}
	kept := max(len(largest.replies)-n, 0)
	dropped := slices.Clone(largest.replies[kept:])
	for _, reply := range dropped {
		o.account(largest, reply, -1)
	}
	if largest.replies = slices.Delete(largest.replies, kept, len(largest.replies)); kept == 0 {
		delete(o.held, client)
	}
	return dropped
}

func (o *Outbox[R]) account(b *backlog[R], reply R, sign int) {
	delta := int64(sign) * o.size(reply)
	o.count += sign
	o.bytes += delta
	b.bytes += delta
}

func (o *Outbox[R]) flush() {
	before := o.count
	for id, b := range o.held {
		for to := []byte(id); len(b.replies) > 0 && o.send(to, b.replies[0]); b.replies = b.replies[1:] {
			o.account(b, b.replies[0], -1)
			clear(b.replies[:1])
		}
		if len(b.replies) == 0 {
			delete(o.held, id)
		}
	}
	if o.count < before {
		o.delay.Reset()
	}
	if o.count > 0 {
		o.retry.Reset(o.delay.Next())
	}
}
