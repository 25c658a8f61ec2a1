package httpapi

import (
	"context"
	"net/http"

	"github.com/titanic/titanic/internal/wire"
)

// work is the lease exchange.
func (s *Server) work(c *call) error {
	body, release, err := c.body(s.workBodies)
	if err != nil {
		return err
	}
	defer release()
	request, err := wire.ParseWork(body)
	if err != nil {
		return err
	}
	if request.MayWait() {
		release() // a call that waits must not keep others' replies out
		if s.workWaits.TryAcquire(1) {
			defer s.workWaits.Release(1)
		} else {
			request.Wait = min(request.Wait, briefWait)
		}
	}
	response, err := s.config.Work(c.ctx, request)
	if err != nil {
		return err
	}
	release()
	if !c.deliver(response.AppendJSON(nil)) {
		s.handBack(c.ctx, request.Worker, response.Jobs)
	}
	return nil
}

// deliver sends JSON, and reports false if the client is known not to get it.
func (c *call) deliver(body []byte) bool {
	_ = c.send(http.StatusOK, "application/json", body, newline)
	// The context must be read first: a client may leave as soon as it has the answer.
	return c.r.Context().Err() == nil && http.NewResponseController(c.w).Flush() == nil
}

// handBack frees jobs that their worker did not get, with no attempt spent.
func (s *Server) handBack(ctx context.Context, name string, jobs []wire.WorkJob) {
	if len(jobs) == 0 {
		return
	}
	request := wire.WorkRequest{Worker: name, Lease: wire.DefaultLease}
	for _, job := range jobs {
		request.Outcomes = append(request.Outcomes, wire.Outcome{Ticket: job.Ticket, Kind: wire.OutcomeSnooze})
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), workTimeout)
	defer cancel()
	if _, err := s.config.Work(ctx, request); err != nil {
		s.config.Log.Warn("cannot take back jobs that a worker did not get; they return when their leases end", "worker", name, "error", err)
	}
}
