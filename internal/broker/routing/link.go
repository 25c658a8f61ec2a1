package routing

import "github.com/titanic/titanic/internal/transport/link"

// linkAddress is what workers see as the client of a link's request.
var linkAddress = []byte("titanic")

// inProcessLink fills link.Link. Its events wait in order for a turn of the
// loop, so the listener is never called from inside the router.
type inProcessLink struct {
	router   *Router
	listener link.Events
	requests map[link.RequestID]*Request
	watched  map[string]int // the count last reported, or unreported
	up       bool           // as last reported

	pending, spare []event
	deliverFunc    func()
}

const unreported = -1

type event struct {
	kind    eventKind
	request *Request
	body    [][]byte
	loss    link.Loss
	service string
}

type eventKind uint8

const (
	wentUp eventKind = iota
	wentDown
	presence
	started
	replied
	lost
)

// Link attaches a dispatcher in process. It is up while the router is active.
func (rt *Router) Link(events link.Events) link.Link {
	l := &inProcessLink{router: rt, listener: events, requests: map[link.RequestID]*Request{}, watched: map[string]int{}}
	l.deliverFunc = l.deliver
	rt.links = append(rt.links, l)
	if rt.Active() {
		l.setUp(true)
	}
	return l
}

func (l *inProcessLink) Watch(service string, on bool) {
	if !on {
		delete(l.watched, service)
		return
	}
	l.watched[service] = unreported
	l.postPresence(service)
}

func (l *inProcessLink) Send(id link.RequestID, service string, body [][]byte) {
	r := &Request{Origin: l, Sender: fromLink, Address: linkAddress, Body: body, ID: uint64(id)}
	l.requests[id] = r
	l.router.Submit(service, r)
}

func (l *inProcessLink) Withdraw(id link.RequestID) bool {
	r := l.requests[id]
	if r == nil || r.queue == nil {
		return false
	}
	l.end(r)
	return true
}

func (l *inProcessLink) Forget(id link.RequestID) {
	if r := l.requests[id]; r != nil {
		l.end(r)
	}
}

func (l *inProcessLink) end(r *Request) {
	delete(l.requests, link.RequestID(r.ID))
	l.router.Abandon(r)
}

func (l *inProcessLink) Started(r *Request) { l.post(event{kind: started, request: r}) }

func (l *inProcessLink) Replied(r *Request, body [][]byte) {
	l.post(event{kind: replied, request: r, body: body})
}

func (l *inProcessLink) Lost(r *Request, loss link.Loss) {
	l.post(event{kind: lost, request: r, loss: loss})
}

func (l *inProcessLink) setUp(up bool) {
	if up {
		l.post(event{kind: wentUp})
	} else {
		l.post(event{kind: wentDown})
	}
}

func (l *inProcessLink) postPresence(service string) {
	if _, ok := l.watched[service]; ok {
		l.post(event{kind: presence, service: service})
	}
}

func (l *inProcessLink) post(e event) {
	if len(l.pending) == 0 {
		l.router.loop.Post(l.deliverFunc)
	}
	l.pending = append(l.pending, e)
}

func (l *inProcessLink) deliver() {
	batch := l.pending
	l.pending = l.spare[:0]
	for i := range batch {
		switch e := &batch[i]; {
		case e.request == nil:
			l.deliverState(e)
		case e.request.abandoned:
		case e.kind == started:
			l.listener.Started(link.RequestID(e.request.ID))
		case e.kind == replied:
			l.end(e.request)
			l.listener.Replied(link.RequestID(e.request.ID), e.body)
		default:
			l.end(e.request)
			l.listener.Lost(link.RequestID(e.request.ID), e.loss)
		}
	}
	clear(batch)
	l.spare = batch
}

func (l *inProcessLink) deliverState(e *event) {
	if e.kind == presence {
		reported, watched := l.watched[e.service]
		if workers := l.router.Workers(e.service); watched && l.up && workers != reported {
			l.watched[e.service] = workers
			l.listener.Presence(e.service, link.Presence{Certainty: link.Exact, Workers: workers})
		}
		return
	}
	l.up = e.kind == wentUp
	for service := range l.watched {
		l.Watch(service, true)
	}
	if !l.up {
		for _, r := range l.requests {
			l.end(r)
		}
	}
	l.listener.Up(l.up)
}
