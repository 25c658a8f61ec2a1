package routing

import (
	"container/heap"
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
)

// clientQueue is one client's requests for one service, in order.
type clientQueue struct {
	client   *client // nil for the link's
	service  *service
	requests list[Request]
	turn     node[clientQueue]
}

// client is what one address has waiting, over all services.
type client struct {
	requests list[Request] // newest last
	use      usage
	first    clientQueue // the usual client uses one service at a time, and so needs no map
	others   map[*service]*clientQueue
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
	clients     map[string]*client
	use         usage
	expiryTimer *socket.Timer
	// ticks is the clock for expiry, which saves reading the real one for each request.
	ticks uint64
}

func (rt *Router) queueFor(r *Request) *clientQueue {
	s := r.service
	if r.Sender == fromLink {
		s.linkQueue.service = s
		return &s.linkQueue
	}
	c := rt.waiting.clients[string(r.Address)]
	if c == nil {
		c = &client{}
		rt.waiting.clients[string(r.Address)] = c
		if !rt.waiting.expiryTimer.Active() {
			rt.waiting.expiryTimer.Reset(rt.tickInterval())
		}
	}
	if c.first.service == s {
		return &c.first
	}
	if q := c.others[s]; q != nil {
		return q
	}
	c.use[inServices]++
	if c.first.service == nil {
		c.first = clientQueue{client: c, service: s}
		return &c.first
	}
	if c.others == nil {
		c.others = map[*service]*clientQueue{}
	}
	c.others[s] = &clientQueue{client: c, service: s}
	return c.others[s]
}

func (rt *Router) enqueue(r *Request, atFront bool) {
	s, q := r.service, rt.queueFor(r)
	if s.queued == 0 {
		rt.services[s.name] = s // released, if its last worker was just found dead
	}
	r.queue, r.queuedAt = q, rt.waiting.ticks
	q.requests.push(&r.inQueue, r, atFront)
	if !q.turn.listed() {
		s.turns.push(&q.turn, q, atFront)
	}
	s.queued++
	if r.Job.deferred() {
		rt.countDeferred(s, +1)
	}
	if q.client != nil {
		q.client.requests.push(&r.ofClient, r, atFront)
		rt.account(r, +1)
	}
}

func (rt *Router) dequeue(r *Request) {
	s, q, c := r.service, r.queue, r.queue.client
	q.requests.remove(&r.inQueue)
	s.queued--
	if r.Job.deferred() {
		rt.countDeferred(s, -1)
	}
	if c != nil {
		c.requests.remove(&r.ofClient)
		rt.account(r, -1)
	}
	r.queue = nil
	if q.requests.head != nil {
		return
	}
	s.turns.remove(&q.turn)
	if c != nil {
		c.use[inServices]--
		q.service = nil
		delete(c.others, s)
	}
}

func (rt *Router) account(r *Request, sign int) {
	for _, use := range [...]*usage{&rt.waiting.use, &r.queue.client.use} {
		use[inRequests] += int64(sign)
		use[inBytes] += int64(sign) * r.size
	}
	before := r.service.evictable
	r.service.evictable += sign
	if before == 0 || r.service.evictable == 0 {
		rt.waiting.use[inServices] += int64(sign)
	}
}

// firstQueued is the request whose turn it is, among those that match, or nil.
func (s *service) firstQueued(matches func(*Request) bool) *Request {
	for turn := s.turns.head; turn != nil; turn = turn.next {
		for n := turn.value.requests.head; n != nil; n = n.next {
			if matches(n.value) {
				return n.value
			}
		}
	}
	return nil
}

// takeTurn dequeues a request, and sends its queue to the back.
func (rt *Router) takeTurn(r *Request) {
	q := r.queue
	rt.dequeue(r)
	if q.turn.listed() {
		r.service.turns.remove(&q.turn)
		r.service.turns.push(&q.turn, q, false)
	}
}

func (rt *Router) enforceLimits() {
	for measure, limit := range (usage{int64(rt.MaxQueued), rt.MaxQueuedBytes, int64(rt.MaxServices)}) {
		if rt.waiting.use[measure] > limit {
			// Going a little under spreads the cost of ranking clients over many requests.
			rt.evict(measure, limit-limit/64)
		}
	}
}

// evict drops the newest requests of whoever uses most, down to target.
func (rt *Router) evict(measure int, target int64) {
	ranking := &clientsByUsage{measure: measure}
	for _, c := range rt.waiting.clients {
		if c.use[measure] > 0 {
			ranking.clients = append(ranking.clients, c)
		}
	}
	heap.Init(ranking)
	for rt.waiting.use[measure] > target {
		rt.discard(ranking.clients[0].requests.back(), QueueFull)
		heap.Fix(ranking, 0)
	}
}

// clientsByUsage is a heap of a fixed set of clients.
type clientsByUsage struct {
	clients []*client
	measure int
}

func (h *clientsByUsage) Len() int      { return len(h.clients) }
func (h *clientsByUsage) Swap(i, j int) { h.clients[i], h.clients[j] = h.clients[j], h.clients[i] }
func (h *clientsByUsage) Push(any)      {}
func (h *clientsByUsage) Pop() any      { return nil }

func (h *clientsByUsage) Less(i, j int) bool {
	return h.clients[i].use[h.measure] > h.clients[j].use[h.measure]
}

func (rt *Router) tickInterval() time.Duration {
	return max(time.Millisecond, min(rt.Expiry/4, time.Second))
}

// expire drops expired requests and forgets idle clients. It runs only while there are any.
func (rt *Router) expire() {
	w, interval := &rt.waiting, rt.tickInterval()
	w.ticks++
	// One more than fits, as a request comes part of the way through an interval.
	expiryTicks := uint64((rt.Expiry-1)/interval) + 2
	for _, s := range rt.services {
		switch {
		case s.evictable == 0:
		case rt.Workers(s.name) > 0:
			s.hadWorkerAt = w.ticks
		case w.ticks-s.hadWorkerAt >= expiryTicks:
			rt.discardWhere(s, Expired, func(r *Request) bool { return r.Sender != fromLink && w.ticks-r.queuedAt >= expiryTicks })
		}
	}
	for address, c := range w.clients {
		if c.requests.head == nil {
			delete(w.clients, address)
		}
	}
	if len(w.clients) > 0 {
		w.expiryTimer.Reset(interval)
	}
}

// discardWhere discards requests from the front of each queue while they match.
func (rt *Router) discardWhere(s *service, why Drop, matches func(*Request) bool) {
	for turn := s.turns.head; turn != nil; {
		q := turn.value
		turn = turn.next
		for r := q.requests.front(); r != nil && matches(r); r = q.requests.front() {
			rt.discard(r, why)
		}
	}
}
