package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/google/uuid"
	"golang.org/x/sync/semaphore"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

const defaultPage = 50

func describe(job store.Job) api.Job {
	return api.Job{
		Status: admission.Status(job), Ref: api.Ref(job.Service), Key: job.Key, Timeout: wire.DurationText(job.Timeout),
		Keep: wire.DurationText(job.Keep), Envelope: job.Envelope, Timeouts: job.Timeouts, Size: job.Size,
	}
}

func (s *Server) list(c *call) error {
	filter, err := c.filter(defaultPage, api.MaxPage)
	if err != nil {
		return err
	}
	page, err := s.config.Store.List(c.ctx, filter)
	if err != nil {
		return err
	}
	listing := api.Page{Jobs: make([]api.Job, len(page.Jobs)), Next: page.Next}
	for i, job := range page.Jobs {
		listing.Jobs[i] = describe(job)
	}
	return c.json(http.StatusOK, listing)
}

// acquire waits for room under one of the server's bounds, or refuses the call as busy.
func (c *call) acquire(bound *semaphore.Weighted, weight int64, cause string) (release func(), err error) {
	ctx, cancel := context.WithTimeout(c.ctx, workTimeout)
	defer cancel()
	if bound.Acquire(ctx, weight) != nil {
		return nil, refuse(api.CodeBusy, "%s; try again shortly", cause)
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

func (s *Server) inspect(c *call, id uuid.UUID) error {
	job, reply, err := s.config.Store.Reply(c.ctx, id)
	if err != nil {
		return err
	}
	request, err := s.config.Store.Request(c.ctx, id)
	if err != nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	detail := api.Detail{Report: api.Report{Job: describe(job), History: []api.Attempt{}}, Request: preview(request)}
	if err != nil {
		detail.Request.Error = err.Error()
	}
	if job.State == store.Done {
		detail.Reply = new(preview(reply))
	}
	if s.config.Progress != nil {
		detail.Progress = s.config.Progress(id)
	}
	return c.json(http.StatusOK, detail)
}

// download sends one frame so that no browser renders or runs it.
func (s *Server) download(c *call, id uuid.UUID) (err error) {
	var frames [][]byte
	part := c.r.PathValue("part")
	switch part {
	case "request":
		frames, err = s.config.Store.Request(c.ctx, id)
	case "reply":
		_, frames, err = s.config.Store.Reply(c.ctx, id)
	default:
		err = invalid("unknown part %.64q; use request or reply", part)
	}
	if err != nil {
		return err
	}
	index, err := strconv.Atoi(c.r.PathValue("index"))
	if err != nil || index < 0 || index >= len(frames) {
		return refuse(api.CodeNotFound, "no such frame; the %s has %d, numbered from 0", part, len(frames))
	}
	c.w.Header().Set("Content-Disposition", fmt.Sprintf(`attachment; filename="%s-%s-%d.bin"`, wire.ID(id), part, index))
	c.w.Header().Set("Content-Security-Policy", "default-src 'none'; sandbox")
	return c.send(http.StatusOK, "application/octet-stream", frames[index])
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
	if retried == 0 {
		return refuse(api.CodeConflict, "the job is %s; only a failed or scheduled job can be retried", job.State)
	}
	s.config.Log.Info("an operator retried a job", "service", job.Service, "from", c.r.RemoteAddr)
	return c.json(http.StatusOK, describe(job))
}

func (s *Server) closeOne(c *call, id uuid.UUID) error {
	if err := s.config.Store.Forget(c.ctx, []uuid.UUID{id}); err != nil {
		return err
	}
	c.w.WriteHeader(http.StatusNoContent)
	return nil
}
