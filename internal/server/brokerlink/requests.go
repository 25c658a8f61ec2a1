package brokerlink

import (
	"slices"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

const (
	maxIdleConns = 256
	// confirmTimeout bounds how long one request can hold back the next.
	confirmTimeout = time.Second
)

// requests are the dispatcher's requests that have had no reply.
type requests struct {
	pool   *mdpconn.Pool[*request]
	byID   map[link.RequestID]*request
	queues map[string]*sendQueue // by service, while one of its requests is unconfirmed
}

type request struct {
	link.Request                             // only its ID and Service, once sent
	conn         *mdpconn.PoolConn[*request] // once sent
	marked       bool                        // it was sent to link.JobService
	aged         bool                        // askAfterJobs has seen it before
}

// sendQueue keeps a service's requests in order. A broker reads its connections
// in any order, which would show if the service has one worker. So a management
// question follows each request on its socket, and the next waits for the answer.
// At a broker that strandsQueued, the next waits for the reply, with no timer.
type sendQueue struct {
	unconfirmed *request
	held        []*request
	timer       *socket.Timer
}

// Send implements link.Link.
func (b *Broker) Send(job link.Request) {
	r := &request{Request: job}
	b.requests.byID[r.ID] = r
	if q := b.requests.queues[r.Service]; q != nil {
		q.held = append(q.held, r)
	} else {
		b.transmit([]*request{r})
	}
}

// transmit sends one service's requests until one must be confirmed, and holds the rest.
func (b *Broker) transmit(queue []*request) {
	for i, r := range queue {
		b.trace("request", r.Service, r.Body)
		conn, err := b.sendToBroker(r)
		if err != nil {
			b.warn("cannot send a job; will try again", err)
			b.loop.Post(func() {
				if b.Withdraw(r.ID) {
					b.events.Lost(r.ID, link.Unsent)
				}
			})
			continue
		}
		r.Request, r.conn, r.marked = link.Request{ID: r.ID, Service: r.Service}, conn, b.probe.KnowsJobs
		if b.strandsQueued() {
			b.requests.queues[r.Service] = &sendQueue{unconfirmed: r, held: queue[i+1:]}
			return
		}
		if b.askToConfirm(r) {
			b.requests.queues[r.Service] = &sendQueue{unconfirmed: r, held: queue[i+1:], timer: b.loop.After(confirmTimeout, func() {
				conn.NoReuse = true // an answer that never comes would hold up each later request
				b.confirm(r)
			})}
			return
		}
	}
}

func (b *Broker) sendToBroker(r *request) (*mdpconn.PoolConn[*request], error) {
	if b.probe.KnowsJobs {
		return b.requests.pool.Send(r, link.JobService, r.markedBody())
	}
	return b.requests.pool.Send(r, r.Service, r.PlainBody())
}

// askToConfirm follows r with a question if order needs one, and reports whether it did.
func (b *Broker) askToConfirm(r *request) bool {
	question, about, trips := mdp.MMIService, r.Service, time.Duration(1)
	switch presence := b.watcher.services[r.Service]; {
	case presence == nil || presence.Workers > 1 || b.distance.far() || b.omitsService():
		return false
	case b.probe.Titanic:
		question = mdp.MMIWorkers
	case b.probe.Answered:
	case b.pools[wire.ServiceStatus].Connected():
		// With no 8/MMI, a request to one of Titanic's own services will do. It
		// goes to the broker and back twice.
		question, about, trips = wire.ServiceStatus, "", 2
	default:
		return false
	}
	askedAt := time.Now()
	return r.conn.Ask(question, about, func() {
		b.distance.trial(time.Since(askedAt) / trips)
		b.confirm(r)
	}) == nil
}

func (b *Broker) confirm(r *request) {
	if q := b.requests.queues[r.Service]; q != nil && q.unconfirmed == r {
		q.timer.Stop()
		delete(b.requests.queues, r.Service)
		b.transmit(q.held)
	}
}

func (b *Broker) onReply(r *request, body [][]byte, truncated bool) {
	delete(b.requests.byID, r.ID)
	b.confirm(r)
	loss, replied := link.ReplyTooLarge, !truncated
	if r.marked && !truncated {
		body, loss, replied = parseEnd(body)
	}
	if !replied {
		b.events.Lost(r.ID, loss)
		return
	}
	b.trace("reply", r.Service, body)
	b.events.Replied(r.ID, body)
}

// Withdraw implements link.Link. What has left for the broker cannot be recalled.
func (b *Broker) Withdraw(id link.RequestID) bool {
	r := b.requests.byID[id]
	if r == nil || r.conn != nil {
		return false
	}
	b.Forget(id)
	return true
}

// Forget implements link.Link.
func (b *Broker) Forget(id link.RequestID) {
	r := b.requests.byID[id]
	if r == nil {
		return
	}
	delete(b.requests.byID, id)
	if r.conn != nil {
		r.conn.Close()
		if b.strandsQueued() {
			b.loop.Post(func() { b.confirm(r) })
		}
	} else if q := b.requests.queues[r.Service]; q != nil {
		q.held = slices.DeleteFunc(q.held, func(held *request) bool { return held == r })
	}
}

func (b *Broker) dropRequests() {
	for _, q := range b.requests.queues {
		q.timer.Stop()
	}
	clear(b.requests.queues)
	for id := range b.requests.byID {
		b.Forget(id)
	}
	b.requests.pool.CloseUnused()
}
