package tspserver

import (
	"bytes"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

// briefWait replaces a full wait when there are many waiters: long enough that
// clients who ask again at once do not spin, short enough that all get a turn.
const briefWait = 250 * time.Millisecond

// waitLimiter gives full waits to only half the waiters that one transport can
// hold, so that a request never queues at the broker behind a minute's wait.
type waitLimiter struct {
	server        *Server
	full, maxFull int
}

// waiter is one titanic.wait request. It costs no goroutine.
type waiter struct {
	server *Server
	id     uuid.UUID
	finish replyFunc
	timer  *socket.Timer
	until  time.Time

	reading, stale, expired bool // stale: the job may have ended during the read
}

func (l *waitLimiter) handleWait(body [][]byte, reply replyFunc) {
	s := l.server
	id, ok := readID(body)
	if !ok {
		reply([][]byte{statusUnknown})
		return
	}
	limit, ok := readMilliseconds(body[1:])
	if !ok {
		reply(admission.Invalid("send a UUID and then the milliseconds to wait, in decimal digits").Frames())
		return
	}
	full := 1
	if l.full >= l.maxFull {
		full, limit = 0, min(limit, briefWait)
	}
	l.full += full

	w := &waiter{server: s, id: id, expired: limit == 0 || s.onDrained != nil}
	s.waiting[w] = struct{}{}
	// Watching before reading leaves no gap for the job to end in.
	unwatch := s.config.Waiters.Watch(id, func() { s.loop.Post(w.check) })
	if !w.expired {
		w.timer, w.until = s.loop.After(limit, w.expire), time.Now().Add(limit)
	}
	w.finish = func(answer [][]byte) {
		unwatch()
		w.timer.Stop()
		delete(s.waiting, w)
		l.full -= full
		reply(answer)
	}
	w.check()
}

// HurryWaiters cuts every present wait short, for a transport that can hold
// fewer waiters than it had said. Call it on the loop.
func (s *Server) HurryWaiters() {
	soon := time.Now().Add(briefWait)
	for w := range s.waiting {
		if !w.expired && w.until.After(soon) {
			w.until = soon
			w.timer.Reset(briefWait)
		}
	}
}

func readMilliseconds(frames [][]byte) (time.Duration, bool) {
	if len(frames) == 0 || len(frames[0]) == 0 {
		return 0, false
	}
	var limit time.Duration
	for _, digit := range frames[0] {
		if digit < '0' || digit > '9' {
			return 0, false
		}
		limit = min(10*limit+time.Duration(digit-'0')*time.Millisecond, wire.MaxWait)
	}
	return limit, true
}

// check reads the job, and again if it may have ended during the read.
func (w *waiter) check() {
	s := w.server
	if _, waiting := s.waiting[w]; !waiting {
		return
	}
	if w.stale = w.reading; w.reading {
		return
	}
	w.reading = true
	s.outstanding++
	s.waitReads.add(read{w.id, s.lookUpReply, w.onRead})
}

func (w *waiter) onRead(answer [][]byte) {
	w.reading = false
	switch {
	case w.expired || !bytes.Equal(answer[0], statusPending):
		w.finish(answer)
	case w.stale:
		w.check()
	}
}

func (w *waiter) expire() {
	if w.expired = true; !w.reading {
		w.finish([][]byte{statusPending})
	}
}
