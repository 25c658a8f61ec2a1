package brokerlink

import (
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

const (
	maxIdleChannels = 256
	// confirmPatience bounds how long one request can hold back the next.
	confirmPatience = time.Second
)

// requests are the dispatcher's requests. An MDP reply names no request, so
// each has a socket to itself, and one that got no reply is never used again.
type requests struct {
	byTicket map[link.RequestID]*request
	idle     []*channel
	lines    map[string]*line // by service, while one of its requests is unconfirmed
}

type request struct {
	ticket  link.RequestID
	service string
	body    [][]byte // until sent
	channel *channel // once sent
}

type channel struct {
	socket   *socket.Socket
	request  *request // nil while idle
	confirms int      // answers to confirmations still to come
	askedAt  time.Time
	// spoilt means that an answer may never come, so confirms cannot be trusted.
	spoilt bool
}

// line keeps a service's requests in order. A broker reads its connections in
// any order, which would show if the service has one worker. So a management
// question follows each request on its socket, and the next waits for the answer.
type line struct {
	unconfirmed *request
	held        []*request
	timer       *socket.Timer
}

// Send implements link.Link.
func (b *Broker) Send(ticket link.RequestID, service string, body [][]byte) {
	r := &request{ticket: ticket, service: service, body: body}
	b.requests.byTicket[ticket] = r
	if l := b.requests.lines[service]; l != nil {
		l.held = append(l.held, r)
	} else {
		b.transmit([]*request{r})
	}
}

// transmit sends one service's requests until one must be confirmed, and holds the rest.
func (b *Broker) transmit(queue []*request) {
	for i, r := range queue {
		if err := b.put(r); err != nil {
			b.warn("cannot send a job; will try again", err)
			b.loop.Post(func() { b.giveUp(r) })
			continue
		}
		c := r.channel
		if question, about := b.confirmation(r.service); question != "" && call(c.socket, question, []byte(about)) == nil {
			c.confirms, c.askedAt = c.confirms+1, time.Now()
			b.requests.lines[r.service] = &line{
				unconfirmed: r, held: queue[i+1:], timer: b.loop.After(confirmPatience, func() {
					c.spoilt = true
					b.confirm(r)
				}),
			}
			return
		}
	}
}

func (b *Broker) giveUp(r *request) {
	if b.requests.byTicket[r.ticket] == r {
		b.Forget(r.ticket)
		b.events.Lost(r.ticket, link.Unsent)
	}
}

// confirmation is the question to follow a request with, if any.
func (b *Broker) confirmation(service string) (question, about string) {
	switch presence := b.watcher.services[service]; {
	case presence == nil || presence.Workers > 1 || b.distance.far():
		return "", ""
	case b.survey.ours:
		return mdp.MMIWorkers, service
	case b.questions.answered:
		return mdp.MMIService, service
	case b.offers.pools[wire.ServiceStatus].Connected():
		// With no 8/MMI, a request to one of Titanic's own services will do.
		return wire.ServiceStatus, ""
	}
	return "", ""
}

func (b *Broker) confirm(r *request) {
	if l := b.requests.lines[r.service]; l != nil && l.unconfirmed == r {
		l.timer.Stop()
		delete(b.requests.lines, r.service)
		b.transmit(l.held)
	}
}

func (b *Broker) put(r *request) error {
	c, err := b.takeChannel()
	if err != nil {
		return err
	}
	b.trace("request", r.service, r.body)
	if err := call(c.socket, r.service, r.body...); err != nil {
		c.socket.Close()
		return err
	}
	c.request, r.channel, r.body = r, c, nil
	return nil
}

func (b *Broker) takeChannel() (c *channel, err error) {
	if last := len(b.requests.idle) - 1; last >= 0 {
		c, b.requests.idle = b.requests.idle[last], b.requests.idle[:last]
		return c, nil
	}
	c = &channel{}
	c.socket, err = b.dial(func(m mdp.Message, truncated bool) { b.onReply(c, m, truncated) }, nil)
	return c, err
}

func (b *Broker) onReply(c *channel, m mdp.Message, truncated bool) {
	r := c.request
	switch {
	case m.Kind != mdp.Client:
	case m.Service == mdp.MMIService || m.Service == mdp.MMIWorkers || m.Service == wire.ServiceStatus:
		if c.confirms--; c.confirms != 0 {
			return
		}
		roundTrip := time.Since(c.askedAt)
		if m.Service == wire.ServiceStatus {
			roundTrip /= 2 // it went to the broker and back twice
		}
		if b.distance.trial(roundTrip); r != nil {
			b.confirm(r)
		}
	case r != nil && m.Service == r.service:
		delete(b.requests.byTicket, r.ticket)
		if c.request = nil; !c.spoilt && len(b.requests.idle) < maxIdleChannels {
			b.requests.idle = append(b.requests.idle, c)
		} else {
			c.socket.Close()
		}
		b.confirm(r)
		b.trace("reply", r.service, m.Body)
		if truncated {
			b.events.Lost(r.ticket, link.ReplyTooLarge)
		} else {
			b.events.Replied(r.ticket, m.Body)
		}
	}
}

// Withdraw implements link.Link. What has left for the broker cannot be recalled.
func (b *Broker) Withdraw(ticket link.RequestID) bool {
	r := b.requests.byTicket[ticket]
	if r == nil || r.channel != nil {
		return false
	}
	b.Forget(ticket)
	return true
}

// Forget implements link.Link.
func (b *Broker) Forget(ticket link.RequestID) {
	r := b.requests.byTicket[ticket]
	if r == nil {
		return
	}
	delete(b.requests.byTicket, ticket)
	if r.channel != nil {
		r.channel.socket.Close()
	} else if l := b.requests.lines[r.service]; l != nil {
		l.held = slices.DeleteFunc(l.held, func(held *request) bool { return held == r })
	}
}

func (b *Broker) dropRequests() {
	for _, l := range b.requests.lines {
		l.timer.Stop()
	}
	clear(b.requests.lines)
	for ticket := range b.requests.byTicket {
		b.Forget(ticket)
	}
	for _, c := range b.requests.idle {
		c.socket.Close()
	}
	b.requests.idle = nil
}
