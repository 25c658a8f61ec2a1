package broker

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// clients speaks MDP/Client and 8/MMI, in one dialect.
type clients struct {
	routing.Unheeded // MDP has no way to tell a client of anything but a reply

	servers *servers
	router  *routing.Router
	sender  *sender
	replies *replies
	stream  func(*routing.Request, [][]byte) // nil if the dialect has no partial replies
}

func newClients(via *sender, replies *replies) *clients {
	c := &clients{router: via.router, sender: via, replies: replies}
	c.servers = newServers(c)
	if via.codec.HasPartials {
		c.stream = func(r *routing.Request, body [][]byte) {
			c.send(r.Address, mdp.Message{Kind: dialect.ClientPartial, Service: r.Service(), Body: body}, r)
		}
	}
	return c
}

func (c *clients) receive(from []byte, request mdp.Message, m socket.Message) {
	rt, name := c.router, request.Service
	if m.Rights != curve.AllRights && !c.allowed(request, m.Rights) {
		return
	}
	switch {
	case !rt.Active() && rt.Vote != nil && isVote(name):
		rt.Vote(routing.MemorySize(m.Frames), func() { c.receive(from, request, m) })
	case name == routing.PeerService && rt.OnPeer != nil && c.sender.codec == dialect.MDP01:
		rt.OnPeer(routing.Caller{ID: from, Socket: c.sender}, request.Body, m.Truncated)
	case name == link.JobService:
		c.servers.receive(from, request.Body, m.Truncated)
	case strings.HasPrefix(name, mdp.MMIPrefix):
		c.reply(from, name, c.answerMMI(name, request.Body)...)
	case m.Truncated && !rt.Serves(name):
		rt.Drop(routing.TooLarge, "service", fmt.Sprintf("%.255s", name))
		if routing.IsTitanic(name) {
			// A server with higher limits would take what is left for a whole job.
			c.reply(from, name, "400", "too-large", "the request is over the broker's limits; send less, or raise the broker's --max-size")
		}
	// 9/TSP has an answer to a missing body. Stock workers may crash on one.
	case len(request.Body) == 0 && !routing.IsTitanic(name) && !rt.Serves(name):
		rt.Drop(routing.Malformed, "error", "a request needs at least one frame after the service name")
	default:
		rt.Submit(name, &routing.Request{Origin: c, Stream: c.stream, Address: from, Body: request.Body})
	}
}

func (c *clients) allowed(request mdp.Message, rights curve.Rights) bool {
	needs := link.RightToCall(request.Service)
	switch request.Service {
	case mdp.MMIBroker:
		return true
	case routing.PeerService, link.JobService:
		needs = curve.Operate
	case mdp.MMIService, mdp.MMIWorkers:
		// Whoever may call a service may ask whether it is there.
		if len(request.Body) > 0 {
			needs |= link.RightToCall(string(request.Body[0]))
		}
	}
	if rights&needs != 0 {
		return true
	}
	refusal := fmt.Sprintf("the key may not send requests, here to %.255q; list it as a client's", request.Service)
	switch needs {
	case curve.Work:
		refusal = "the key may not take leases; list it as a worker's"
	case curve.Operate:
		refusal = "the key may not peer with this broker, or send it a server's jobs; list it as an operator's"
	}
	c.router.Drop(routing.Forbidden, "error", refusal)
	return false
}

// isVote leaves out what Titanic's servers and brokers send by themselves.
func isVote(service string) bool {
	switch service {
	case mdp.MMIBroker, mdp.MMIWorkers, routing.PeerService, link.JobService, link.PresenceService:
		return false
	}
	return true
}

func (c *clients) answerMMI(service string, body [][]byte) []string {
	var subject string
	if len(body) > 0 {
		subject = string(body[0])
	}
	switch service {
	case mdp.MMIService:
		if c.router.Workers(subject) == 0 {
			return []string{mdp.MMINotFound}
		}
		return []string{mdp.MMIFound}
	case mdp.MMIWorkers:
		return []string{mdp.MMIFound, strconv.Itoa(c.router.Workers(subject))}
	case link.PresenceService:
		presence := c.router.Presence(subject)
		return []string{mdp.MMIFound, strconv.Itoa(presence.Workers), string(link.Flag(presence.Leases))}
	case mdp.MMIBroker:
		answer := []string{mdp.MMIFound, mdp.BrokerActive}
		if !c.router.Active() {
			answer[1] = mdp.BrokerPassive
		}
		if subject == mdp.BrokerKnowsJobs {
			answer = append(answer, subject)
		}
		return answer
	}
	return []string{mdp.MMINotImplemented}
}

func (c *clients) reply(to []byte, service string, texts ...string) {
	body := make([][]byte, len(texts))
	for i, text := range texts {
		body[i] = []byte(text)
	}
	c.send(to, mdp.Message{Kind: mdp.Client, Service: service, Body: body}, nil)
}

func (c *clients) Replied(r *routing.Request, body [][]byte) {
	c.send(r.Address, mdp.Message{Kind: mdp.Client, Service: r.Service(), Body: body}, nil)
}

func (c *clients) send(to []byte, m mdp.Message, partOf *routing.Request) {
	c.replies.send(to, reply{message: m, sender: c.sender, partOf: partOf})
}
