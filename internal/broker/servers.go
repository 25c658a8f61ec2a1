package broker

import (
	"cmp"
	"errors"
	"strconv"
	"time"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// A server gives up a job by closing its connection. A ROUTER socket does not say
// whose connection has ended, and its sends start to fail only a little later.
const (
	checkInterval = 50 * time.Millisecond
	checkRounds   = 3
)

// servers takes the jobs of Titanic servers, as link.JobService describes.
type servers struct {
	router  *routing.Router
	clients *clients
	jobs    map[string]*routing.Request // by routing id

	checkTimer *socket.Timer
	checksLeft int
}

func newServers(c *clients) *servers {
	s := &servers{router: c.router, clients: c, jobs: map[string]*routing.Request{}}
	s.checkTimer = s.router.Loop.NewTimer(s.checkConnections)
	return s
}

func (s *servers) receive(from []byte, body [][]byte, truncated bool) {
	if len(body) == 0 {
		s.router.Drop(routing.Malformed, "error", "a job needs a request id")
		return
	}
	id, err := strconv.ParseUint(string(body[0]), 10, 64)
	r := &routing.Request{Origin: s, Sender: routing.FromServer, Address: from, ID: id}
	held := s.jobs[string(from)]
	if err == nil && len(body) == 1 {
		if held == nil || held.ID != id {
			s.end(r, link.ReportLost, []byte(link.WorkerGone.String()))
		}
		return
	}
	mark, rest, markErr := link.ParseMark(body[min(2, len(body)):])
	if held != nil {
		s.abandon(held)
	}
	switch err = cmp.Or(err, markErr); {
	case truncated:
		s.router.Drop(routing.TooLarge)
		s.Lost(r, link.RequestTooLarge)
	case err != nil || len(rest) == 0 && !mark.Envelope: // stock workers may crash on no body
		s.router.Drop(routing.Malformed, "error", cmp.Or(err, errors.New("a job needs a body")))
		s.Lost(r, link.Unsent)
	default:
		r.Job, r.Body, s.jobs[string(from)] = routing.NewJob(mark), rest, r
		s.router.Submit(string(body[1]), r)
	}
}

func (s *servers) abandon(r *routing.Request) {
	delete(s.jobs, string(r.Address))
	s.router.Abandon(r)
}

func report(r *routing.Request, kind string, rest [][]byte) mdp.Message {
	body := append(make([][]byte, 0, 2+len(rest)), strconv.AppendUint(nil, r.ID, 10), []byte(kind))
	return mdp.Message{Kind: mdp.Client, Service: link.JobService, Body: append(body, rest...)}
}

// tell sends a report that does not end the job, and reports whether its server is there.
func (s *servers) tell(r *routing.Request, kind string, rest ...[]byte) bool {
	return !errors.Is(s.clients.sender.send(r.Address, report(r, kind, rest)), socket.ErrNoPeer)
}

func (s *servers) end(r *routing.Request, kind string, rest ...[]byte) {
	if s.jobs[string(r.Address)] == r {
		delete(s.jobs, string(r.Address))
	}
	s.clients.send(r.Address, report(r, kind, rest), nil)
}

func (s *servers) Started(r *routing.Request, w link.Worker) {
	s.tell(r, link.ReportStarted, w.Frames()...)
}

func (s *servers) Alive(r *routing.Request, alive bool) {
	if alive {
		s.tell(r, link.ReportAlive)
	} else {
		s.tell(r, link.ReportSilent)
	}
}

func (s *servers) Replied(r *routing.Request, body [][]byte) { s.end(r, link.ReportReply, body...) }

func (s *servers) Lost(r *routing.Request, loss link.Loss) {
	s.end(r, link.ReportLost, []byte(loss.String()))
}

// findClosed drops the queued jobs whose connection has ended. They were cancelled,
// or their server has stopped and will send them again.
func (s *servers) findClosed() {
	if s.checksLeft = checkRounds; len(s.jobs) > 0 && !s.checkTimer.Active() {
		s.checkTimer.Reset(checkInterval)
	}
}

func (s *servers) checkConnections() {
	for _, r := range s.jobs {
		if r.Queued() && !s.tell(r, link.ReportQueued) {
			s.abandon(r)
		}
	}
	if s.checksLeft--; s.checksLeft > 0 {
		s.checkTimer.Reset(checkInterval)
	}
}
