package brokertest

import (
	"fmt"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
)

// Link takes the place of a dispatcher, and records its events as text.
type Link struct {
	// Link is called on the broker's loop only.
	Link link.Link

	rig    *Rig
	events events
}

// Link attaches one to the broker.
func (r *Rig) Link() *Link {
	r.t.Helper()
	l := &Link{rig: r, events: make(events, 1<<16)}
	r.Do(func() { l.Link = r.Broker.Link(l.events) })
	return l
}

// Watch starts Presence events.
func (l *Link) Watch(service string) { l.rig.Do(func() { l.Link.Watch(service, true) }) }

// Send sends a request.
func (l *Link) Send(id link.RequestID, service string, body ...string) {
	l.rig.Do(func() { l.Link.Send(link.Request{ID: id, Service: service, Body: testkit.Frames(body...)}) })
}

// Unread is the number of events that Want has not read.
func (l *Link) Unread() int { return len(l.events) }

// Want fails the test unless these are the next events.
func (l *Link) Want(events ...string) {
	l.rig.t.Helper()
	for _, want := range events {
		if got := testkit.Receive(l.rig.t, "the event "+want, l.events); got != want {
			l.rig.t.Fatalf("the link said %q, want %q", got, want)
		}
	}
}

type events chan string

func (e events) Up(up bool)                               { e <- fmt.Sprint("up ", up) }
func (e events) Started(id link.RequestID, _ link.Worker) { e <- fmt.Sprint("started ", id) }
func (e events) Alive(id link.RequestID)                  { e <- fmt.Sprint("alive ", id) }
func (e events) Silent(id link.RequestID)                 { e <- fmt.Sprint("silent ", id) }

func (e events) Replied(id link.RequestID, body [][]byte) {
	e <- fmt.Sprintf("replied %d %s", id, body)
}

func (e events) Presence(service string, p link.Presence) {
	if p.Certainty != link.Exact {
		service = "inexact " + service
	}
	e <- fmt.Sprintf("%s has %d", service, p.Workers)
}

func (e events) Lost(id link.RequestID, loss link.Loss) {
	names := map[link.Loss]string{link.Unsent: "unsent", link.WorkerGone: "worker gone", link.ReplyTooLarge: "too large"}
	e <- fmt.Sprintf("lost %d %s", id, names[loss])
}
