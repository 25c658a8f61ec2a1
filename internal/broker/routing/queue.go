package routing

import (
	"container/heap"
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
)

// line is one client's requests for one service, in order.
type line struct {
	client   *client // nil for the link's
	service  *service
	requests list[Request]
	turn     node[line]
}

// client is what one address has waiting, over all services.
type client struct {
	requests list[Request] // newest last
	use      usage
	first    line // spares the usual client, which uses one service at a time, the map
	others   map[*service]*line
}

// usage is an amount of each thing that is limited.
type usage [3]int64

const (
	inRequests = iota
	inBytes
	inServices
)

// waiting accounts for all queued requests but the link's.
type waiting struct {
	clients map[string]*client
	use     usage
	janitor *socket.Timer
	// sweeps is the clock for expiry, which saves reading the real one for each request.
	sweeps uint64
}

func (x *Router) lineFor(r *Request) *line {
	s := r.service
	if r.Sender == fromLink {
		s.linkLine.service = s
		return &s.linkLine
	}
	c := x.waiting.clients[string(r.Address)]
	if c == nil {
		c = &client{}
		x.waiting.clients[string(r.Address)] = c
		if !x.waiting.janitor.Active() {
			x.waiting.janitor.Reset(x.sweepInterval())
		}
	}
	if c.first.service == s {
		return &c.first
	}
	if l := c.others[s]; l != nil {
		return l
	}
	c.use[inServices]++
	if c.first.service == nil {
		c.first = line{client: c, service: s}
		return &c.first
	}
	if c.others == nil {
		c.others = map[*service]*line{}
	}
	c.others[s] = &line{client: c, service: s}
	return c.others[s]
}

func (x *Router) enqueue(r *Request, atFront bool) {
	s, l := r.service, x.lineFor(r)
	if s.queued == 0 {
		x.services[s.name] = s // released, if its last worker was just found dead
	}
	r.line, r.queuedAt = l, x.waiting.sweeps
	l.requests.push(&r.inLine, r, atFront)
	if !l.turn.listed() {
		s.turns.push(&l.turn, l, atFront)
	}
	s.queued++
	if l.client != nil {
		l.client.requests.push(&r.ofClient, r, atFront)
		x.account(r, +1)
	}
}

func (x *Router) dequeue(r *Request) {
	s, l, c := r.service, r.line, r.line.client
	l.requests.remove(&r.inLine)
	s.queued--
	if c != nil {
		c.requests.remove(&r.ofClient)
		x.account(r, -1)
	}
	r.line = nil
	if l.requests.head != nil {
		return
	}
	s.turns.remove(&l.turn)
	if c != nil {
		c.use[inServices]--
		l.service = nil
		delete(c.others, s)
	}
}

func (x *Router) account(r *Request, sign int) {
	for _, use := range [...]*usage{&x.waiting.use, &r.line.client.use} {
		use[inRequests] += int64(sign)
		use[inBytes] += int64(sign) * r.size
	}
	before := r.service.evictable
	r.service.evictable += sign
	if before == 0 || r.service.evictable == 0 {
		x.waiting.use[inServices] += int64(sign)
	}
}

// takeTurn dequeues a line's first request, and sends the line to the back.
func (x *Router) takeTurn(l *line) *Request {
	r := l.requests.front()
	x.dequeue(r)
	if l.turn.listed() {
		r.service.turns.remove(&l.turn)
		r.service.turns.push(&l.turn, l, false)
	}
	return r
}

func (x *Router) enforceLimits() {
	for measure, limit := range (usage{int64(x.MaxQueued), x.MaxQueuedBytes, int64(x.MaxServices)}) {
		if x.waiting.use[measure] > limit {
			// Going a little under spreads the cost of ranking clients over many requests.
			x.evict(measure, limit-limit/64)
		}
	}
}

// evict drops the newest requests of whoever uses most, down to target.
func (x *Router) evict(measure int, target int64) {
	ranking := &heaviest{measure: measure}
	for _, c := range x.waiting.clients {
		if c.use[measure] > 0 {
			ranking.clients = append(ranking.clients, c)
		}
	}
	heap.Init(ranking)
	for x.waiting.use[measure] > target {
		x.discard(ranking.clients[0].requests.back(), QueueFull)
		heap.Fix(ranking, 0)
	}
}

// heaviest is a heap of a fixed set of clients.
type heaviest struct {
	clients []*client
	measure int
}

func (h *heaviest) Len() int      { return len(h.clients) }
func (h *heaviest) Swap(i, j int) { h.clients[i], h.clients[j] = h.clients[j], h.clients[i] }
func (h *heaviest) Push(any)      {}
func (h *heaviest) Pop() any      { return nil }

func (h *heaviest) Less(i, j int) bool {
	return h.clients[i].use[h.measure] > h.clients[j].use[h.measure]
}

func (x *Router) sweepInterval() time.Duration {
	return max(time.Millisecond, min(x.Expiry/4, time.Second))
}

// sweep expires requests and forgets clients. It runs only while there are any.
func (x *Router) sweep() {
	w, interval := &x.waiting, x.sweepInterval()
	w.sweeps++
	// One more than fits, as a request comes part of the way through an interval.
	patience := uint64((x.Expiry-1)/interval) + 2
	for _, s := range x.services {
		switch {
		case s.evictable == 0:
		case x.Workers(s.name) > 0:
			s.attendedAt = w.sweeps
		case w.sweeps-s.attendedAt >= patience:
			x.discardWhere(s, Expired, func(r *Request) bool { return r.Sender != fromLink && w.sweeps-r.queuedAt >= patience })
		}
	}
	for address, c := range w.clients {
		if c.requests.head == nil {
			delete(w.clients, address)
		}
	}
	if len(w.clients) > 0 {
		w.janitor.Reset(interval)
	}
}

// discardWhere discards requests from the front of each line while they match.
func (x *Router) discardWhere(s *service, why Drop, matches func(*Request) bool) {
	for turn := s.turns.head; turn != nil; {
		l := turn.value
		turn = turn.next
		for r := l.requests.front(); r != nil && matches(r); r = l.requests.front() {
			x.discard(r, why)
		}
	}
}
