package routing

import "github.com/titanic/titanic/internal/transport/link"

// linkAddress is what workers see as the client of a link's request.
var linkAddress = []byte("titanic")

// inProcessLink fills link.Link. Its news waits in order for a turn of the
// loop, so the listener is never called from inside the exchange.
type inProcessLink struct {
	x       *Router
	events  link.Events
	tickets map[link.RequestID]*Request
	watched map[string]int // the count last told, or untold
	up      bool           // as last told

	news, spare []news
	tell        func()
}

const untold = -1

type news struct {
	kind    newsKind
	request *Request
	body    [][]byte
	loss    link.Loss
	service string
}

type newsKind uint8

const (
	wentUp newsKind = iota
	wentDown
	presence
	started
	replied
	lost
)

// Link attaches a dispatcher.
func (x *Router) Link(events link.Events) link.Link {
	l := &inProcessLink{x: x, events: events, tickets: map[link.RequestID]*Request{}, watched: map[string]int{}}
	l.tell = l.tellNews
	x.links = append(x.links, l)
	if x.Active() {
		l.setUp(true)
	}
	return l
}

func (l *inProcessLink) Watch(service string, on bool) {
	if !on {
		delete(l.watched, service)
		return
	}
	l.watched[service] = untold
	l.notePresence(service)
}

func (l *inProcessLink) Send(ticket link.RequestID, service string, body [][]byte) {
	r := &Request{Origin: l, Sender: fromLink, Address: linkAddress, Body: body, ID: uint64(ticket)}
	l.tickets[ticket] = r
	l.x.Submit(service, r)
}

func (l *inProcessLink) Withdraw(ticket link.RequestID) bool {
	r := l.tickets[ticket]
	if r == nil || r.line == nil {
		return false
	}
	l.end(r)
	return true
}

func (l *inProcessLink) Forget(ticket link.RequestID) {
	if r := l.tickets[ticket]; r != nil {
		l.end(r)
	}
}

func (l *inProcessLink) end(r *Request) {
	delete(l.tickets, link.RequestID(r.ID))
	l.x.Abandon(r)
}

func (l *inProcessLink) Started(r *Request) { l.note(news{kind: started, request: r}) }

func (l *inProcessLink) Replied(r *Request, body [][]byte) {
	l.note(news{kind: replied, request: r, body: body})
}

func (l *inProcessLink) Lost(r *Request, loss link.Loss) {
	l.note(news{kind: lost, request: r, loss: loss})
}

func (l *inProcessLink) setUp(up bool) {
	if up {
		l.note(news{kind: wentUp})
	} else {
		l.note(news{kind: wentDown})
	}
}

func (l *inProcessLink) notePresence(service string) {
	if _, ok := l.watched[service]; ok {
		l.note(news{kind: presence, service: service})
	}
}

func (l *inProcessLink) note(n news) {
	if len(l.news) == 0 {
		l.x.loop.Post(l.tell)
	}
	l.news = append(l.news, n)
}

func (l *inProcessLink) tellNews() {
	batch := l.news
	l.news = l.spare[:0]
	for i := range batch {
		switch n := &batch[i]; {
		case n.request == nil:
			l.tellState(n)
		case n.request.abandoned:
		case n.kind == started:
			l.events.Started(link.RequestID(n.request.ID))
		case n.kind == replied:
			l.end(n.request)
			l.events.Replied(link.RequestID(n.request.ID), n.body)
		default:
			l.end(n.request)
			l.events.Lost(link.RequestID(n.request.ID), n.loss)
		}
	}
	clear(batch)
	l.spare = batch
}

func (l *inProcessLink) tellState(n *news) {
	if n.kind == presence {
		told, watched := l.watched[n.service]
		if workers := l.x.Workers(n.service); watched && l.up && workers != told {
			l.watched[n.service] = workers
			l.events.Presence(n.service, link.Presence{Certainty: link.Exact, Workers: workers})
		}
		return
	}
	l.up = n.kind == wentUp
	for service := range l.watched {
		l.Watch(service, true)
	}
	if !l.up {
		for _, r := range l.tickets {
			l.end(r)
		}
	}
	l.events.Up(l.up)
}
