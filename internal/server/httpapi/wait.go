package httpapi

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

// answerBytes is about how much of replies one answer about many jobs carries.
const answerBytes = 4 << 20

func (s *Server) reply(c *call, id uuid.UUID) error {
	waitLimit, err := c.waitLimit()
	if err != nil {
		return err
	}
	return s.answerResult(c, id, waitLimit, http.StatusOK, http.StatusAccepted)
}

// answerResult sends a job and its reply once it is final or the wait is over.
func (s *Server) answerResult(c *call, id uuid.UUID, waitLimit time.Duration, ifFinal, ifNot int) error {
	return s.withResult(c, id, waitLimit, func(job store.Job, reply [][]byte) error {
		if !job.State.Final() {
			return c.json(ifNot, result(job, nil))
		}
		return c.json(ifFinal, result(job, reply))
	})
}

// withResult calls answer once a job is final or the wait is over, with its reply if it is done.
func (s *Server) withResult(c *call, id uuid.UUID, waitLimit time.Duration, answer func(store.Job, [][]byte) error) error {
	job, err := s.await(c.ctx, id, waitLimit)
	if err != nil {
		return err
	}
	if job.State != store.Done {
		return answer(job, nil)
	}
	release, err := s.acquireFrameRead(c)
	if err != nil {
		return err
	}
	defer release()
	job, reply, err := s.config.Store.Reply(c.ctx, id)
	if err != nil {
		return err
	}
	return answer(job, reply)
}

func result(job store.Job, reply [][]byte) api.Result {
	r := api.Result{Job: describe(job)}
	if job.State == store.Done { // a job whose reply proved damaged is not
		r.Reply = make([]wire.Frame, len(reply))
		for i, frame := range reply {
			r.Reply[i] = wire.EncodeFrame(frame, len(frame))
		}
	}
	return r
}

// await returns early, like titanic.wait, when too many wait or the server is stopping.
func (s *Server) await(ctx context.Context, id uuid.UUID, waitLimit time.Duration) (store.Job, error) {
	if waitLimit == 0 || !s.waits.TryAcquire(1) {
		return s.config.Store.Job(ctx, id)
	}
	defer s.waits.Release(1)
	giveUp, cancel := context.WithTimeout(s.stopping, waitLimit)
	defer cancel()
	return s.config.Waiters.Wait(ctx, id, giveUp.Done())
}

// waitMany answers with those of the jobs that have ended, once one has or all have.
func (s *Server) waitMany(c *call) error {
	waitLimit, err := c.waitLimit()
	if err != nil {
		return err
	}
	until := c.query.Get("until")
	if until != "" && until != "any" && until != "all" {
		return invalid(`parameter "until" must be any or all`)
	}
	body, release, err := c.body(s.selectionBodies)
	if err != nil {
		return err
	}
	ids, err := parseSelection(body)
	release()
	if err != nil {
		return err
	}
	ended, err := s.awaitMany(c.ctx, ids, until == "all", waitLimit)
	if err != nil {
		return err
	}
	answer := api.Results{Jobs: []api.Result{}, Unknown: []wire.ID{}}
	if len(ended) == 0 {
		return c.json(http.StatusOK, answer)
	}
	if release, err = s.acquireFrameRead(c); err != nil {
		return err
	}
	defer release()
	records, err := s.config.Store.Replies(c.ctx, ended, answerBytes)
	if err != nil {
		return err
	}
	for i := range records {
		switch r := &records[i]; {
		case r.Job.State == "":
			answer.Unknown = append(answer.Unknown, wire.ID(ended[i]))
		case r.Job.State.Final(): // unless it was retried meanwhile
			answer.Jobs = append(answer.Jobs, result(r.Job, r.Reply))
		}
	}
	return c.json(http.StatusOK, answer)
}

// awaitMany returns those of the jobs that have ended or do not exist, in their order.
func (s *Server) awaitMany(ctx context.Context, ids []uuid.UUID, all bool, waitLimit time.Duration) ([]uuid.UUID, error) {
	var watched []uuid.UUID
	if waitLimit > 0 && s.waits.TryAcquire(1) {
		defer s.waits.Release(1)
		if s.watchedJobs.TryAcquire(int64(len(ids))) {
			watched = ids
			defer s.watchedJobs.Release(int64(len(ids)))
		}
	}
	if watched == nil {
		waitLimit = min(waitLimit, briefWait)
	}
	// Watching before reading leaves no gap for a job to end in.
	ends := s.config.Waiters.WatchAll(watched)
	defer ends.Close()
	giveUp, cancel := context.WithTimeout(s.stopping, waitLimit)
	defer cancel()

	left := make(map[uuid.UUID]bool, len(ids))
	for unread := ids; len(unread) > 0; {
		unfinished, err := s.config.Store.Unfinished(ctx, unread)
		if err != nil {
			return nil, err
		}
		for _, id := range unread {
			delete(left, id)
		}
		for _, id := range unfinished {
			left[id] = true
		}
		if len(left) == 0 || !all && len(left) < len(ids) {
			break
		}
		unread = ends.Next(ctx, giveUp.Done())
	}
	return slices.DeleteFunc(ids, func(id uuid.UUID) bool { return left[id] }), nil
}
