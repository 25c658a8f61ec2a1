package brokertest

import (
	"fmt"
	"sync"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
)

// Link takes the place of a dispatcher, and records its events as text.
type Link struct {
	// Link is called on its loop only.
	Link link.Link

	t      testing.TB
	loop   *socket.Loop
	events events
}

// Link attaches one to the broker.
func (r *Rig) Link() *Link {
	r.t.Helper()
	return NewLink(r.t, r.loop, r.Broker.Link)
}

// NewLink calls attach on a running loop.
func NewLink(t testing.TB, loop *socket.Loop, attach func(link.Events) link.Link) *Link {
	t.Helper()
	l := &Link{t: t, loop: loop, events: events{texts: make(chan string, 1<<16)}}
	l.do(func() { l.Link = attach(&l.events) })
	return l
}

func (l *Link) do(f func()) { testkit.Must(l.t, l.loop.Do(l.t.Context(), f)) }

// Watch starts Presence events.
func (l *Link) Watch(service string) { l.do(func() { l.Link.Watch(service, true) }) }

// Job is a first attempt, with a ticket, that does not ask for the envelope.
func Job(id link.RequestID, service string, body ...string) link.Request {
	job := uuid.UUID{byte(id)}
	return link.Request{
		ID: id, Service: service, Body: testkit.Frames(body...),
		Job: jobframe.Envelope{ID: job, Attempt: 1, Ticket: wire.Ticket{ID: wire.ID(job), Token: 7}},
	}
}

// Enveloped is a job's body with its envelope.
func Enveloped(r link.Request) []string { return testkit.Strings(jobframe.Wrap(r.Job, r.Body)) }

// Send sends a Job.
func (l *Link) Send(id link.RequestID, service string, body ...string) {
	l.SendJob(Job(id, service, body...))
}

// Retry sends a Job that has failed on a worker.
func (l *Link) Retry(id link.RequestID, service, avoid string, body ...string) {
	job := Job(id, service, body...)
	job.Retry = link.Retry{Again: true, Avoid: avoid}
	l.SendJob(job)
}

// SendJob sends any request.
func (l *Link) SendJob(r link.Request) { l.do(func() { l.Link.Send(r) }) }

// Forget gives a request up.
func (l *Link) Forget(id link.RequestID) { l.do(func() { l.Link.Forget(id) }) }

// Unread is the number of events that have not been read.
func (l *Link) Unread() int { return len(l.events.texts) }

// Want fails the test unless these are the next events.
func (l *Link) Want(events ...string) {
	l.t.Helper()
	for _, want := range events {
		if got := testkit.Receive(l.t, "the event "+want, l.events.texts); got != want {
			l.t.Fatalf("the link said %q, want %q", got, want)
		}
	}
}

// Await is Want, but passes over other events.
func (l *Link) Await(events ...string) {
	l.t.Helper()
	for _, want := range events {
		for got := ""; got != want; {
			got = testkit.Receive(l.t, "the event "+want, l.events.texts)
		}
	}
}

// Worker waits until a request has started, and returns who took it.
func (l *Link) Worker(id link.RequestID) (w link.Worker) {
	l.t.Helper()
	testkit.Until(l.t, "the request starts", func() bool {
		value, _ := l.events.workers.Load(id)
		var started bool
		w, started = value.(link.Worker)
		return started
	})
	return w
}

type events struct {
	texts   chan string
	workers sync.Map // link.Worker by link.RequestID
}

func (e *events) Up(up bool)               { e.texts <- fmt.Sprint("up ", up) }
func (e *events) Alive(id link.RequestID)  { e.texts <- fmt.Sprint("alive ", id) }
func (e *events) Silent(id link.RequestID) { e.texts <- fmt.Sprint("silent ", id) }

func (e *events) Started(id link.RequestID, w link.Worker) {
	e.workers.Store(id, w)
	e.texts <- fmt.Sprint("started ", id)
}

func (e *events) Replied(id link.RequestID, body [][]byte) {
	e.texts <- fmt.Sprintf("replied %d %s", id, body)
}

func (e *events) Presence(service string, p link.Presence) {
	text := fmt.Sprintf("%s has %d", service, p.Workers)
	if p.Leases {
		text += " with leases"
	}
	if !p.Reports {
		text += " and no reports"
	}
	e.texts <- text
}

func (e *events) Lost(id link.RequestID, loss link.Loss) {
	names := map[link.Loss]string{
		link.Unsent: "unsent", link.WorkerGone: "worker gone", link.ReplyTooLarge: "too large", link.RequestTooLarge: "request too large",
	}
	e.texts <- fmt.Sprintf("lost %d %s", id, names[loss])
}
