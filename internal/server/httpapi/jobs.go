package httpapi

import (
	"context"
	"net/http"

	"github.com/google/uuid"
	"golang.org/x/sync/semaphore"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func describe(job store.Job) api.Job {
	described := api.Job{
		Status: admission.Status(job), Ref: api.Ref(job.Service), Key: job.Key, Timeout: wire.DurationText(job.Timeout),
		Keep: wire.DurationText(job.Keep), TimeLimit: wire.DurationText(job.TimeLimit),
		Envelope: job.Envelope, Timeouts: job.Timeouts, Size: job.Size,
	}
	if failedByParent(job) {
		described.FailedBy = wire.ID(job.FailedParent)
	}
	return described
}

func failedByParent(job store.Job) bool {
	return job.State == store.Failed && job.Cause == storage.CauseParent
}

// acquire waits for room under one of the server's bounds, or refuses the call as busy.
func (c *call) acquire(bound *semaphore.Weighted, weight int64, cause string) (release func(), err error) {
	if !bound.TryAcquire(weight) {
		ctx, cancel := context.WithTimeout(c.ctx, workTimeout)
		defer cancel()
		if bound.Acquire(ctx, weight) != nil {
			return nil, refuse(api.CodeBusy, "%s; try again shortly", cause)
		}
	}
	return func() { bound.Release(weight) }, nil
}

// acquireFrameRead waits for a turn to have a job's frames in memory.
func (s *Server) acquireFrameRead(c *call) (release func(), err error) {
	return c.acquire(s.frameReads, 1, "too many requests are reading frames")
}

// withID serves a route that has a job's UUID in its path.
func withID(serve func(*call, uuid.UUID) error) func(*call) error {
	return func(c *call) error {
		id, err := wire.ParseID(c.r.PathValue("uuid"))
		if err != nil {
			return invalid("%v", err)
		}
		return serve(c, uuid.UUID(id))
	}
}

// withFrames is withID for a route that reads the job's frames.
func (s *Server) withFrames(serve func(*call, uuid.UUID) error) func(*call) error {
	return withID(func(c *call, id uuid.UUID) error {
		release, err := s.acquireFrameRead(c)
		if err != nil {
			return err
		}
		defer release()
		return serve(c, id)
	})
}

func (s *Server) retryOne(c *call, id uuid.UUID) error {
	retried, err := s.config.Store.RetryNow(c.ctx, []uuid.UUID{id})
	if err != nil {
		return err
	}
	job, err := s.config.Store.Job(c.ctx, id)
	if err != nil {
		return err
	}
	switch {
	case retried > 0:
	case job.Blocked:
		return refuse(api.CodeConflict, "the job waits for another, which a retry cannot skip; see its blocked_by")
	case failedByParent(job):
		return refuse(api.CodeConflict, "the job failed because job %s did; retry that one, and this one waits for it again", wire.ID(job.FailedParent))
	default:
		return refuse(api.CodeConflict, "the job is %s; only a failed or scheduled job can be retried", job.State)
	}
	s.config.Log.Info("an operator retried a job", "service", job.Service, "from", c.r.RemoteAddr)
	return c.json(http.StatusOK, describe(job))
}

// cancelOne answers with the job as it then is: one that had ended is unchanged.
func (s *Server) cancelOne(c *call, id uuid.UUID) error {
	if _, err := s.config.Store.Cancel(c.ctx, []uuid.UUID{id}); err != nil {
		return err
	}
	job, err := s.config.Store.Job(c.ctx, id)
	if err != nil {
		return err
	}
	return c.json(http.StatusOK, describe(job))
}

func (s *Server) closeOne(c *call, id uuid.UUID) error {
	if err := s.config.Store.Forget(c.ctx, []uuid.UUID{id}); err != nil {
		return err
	}
	c.w.WriteHeader(http.StatusNoContent)
	return nil
}
