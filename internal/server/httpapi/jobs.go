package httpapi

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

const defaultPage = 50

func describe(job store.Job) api.Job {
	text := func(d time.Duration) string {
		if d == 0 {
			return ""
		}
		return d.String()
	}
	return api.Job{
		Status: admission.Status(job), Ref: api.Ref(job.Service), Key: job.Key, Timeout: text(job.Timeout),
		Keep: text(job.Keep), Envelope: job.Envelope, Timeouts: job.Timeouts, Size: job.Size,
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

// holdFrames waits for a turn to have a job's frames in memory.
func (s *Server) holdFrames(c *call) (release func(), err error) {
	turn, cancel := context.WithTimeout(c.ctx, workTimeout)
	defer cancel()
	if s.frameReads.Acquire(turn, 1) != nil {
		return nil, refuse(api.CodeBusy, "too many requests are reading frames; try again shortly")
	}
	return func() { s.frameReads.Release(1) }, nil
}

// withFrames serves a route that reads the frames of the job in its path.
func (s *Server) withFrames(serve func(*call, uuid.UUID) error) func(*call) error {
	return func(c *call) error {
		id, err := c.id()
		if err != nil {
			return err
		}
		release, err := s.holdFrames(c)
		if err != nil {
			return err
		}
		defer release()
		return serve(c, id)
	}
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
	detail := api.Detail{Job: describe(job), Request: preview(request)}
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

func (s *Server) retryOne(c *call) error {
	id, err := c.id()
	if err != nil {
		return err
	}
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

func (s *Server) closeOne(c *call) error {
	id, err := c.id()
	if err != nil {
		return err
	}
	if err := s.config.Store.Forget(c.ctx, []uuid.UUID{id}); err != nil {
		return err
	}
	c.w.WriteHeader(http.StatusNoContent)
	return nil
}
