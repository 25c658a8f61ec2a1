package httpapi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

const previewFrames, previewBytes = 32, 4096

func preview(frames [][]byte) api.Preview {
	p := api.Preview{Count: len(frames), Size: mdp.Size(frames), Frames: []wire.Frame{}}
	for _, frame := range frames[:min(len(frames), previewFrames)] {
		p.Frames = append(p.Frames, wire.EncodeFrame(frame, previewBytes))
	}
	return p
}

var endWords = map[storage.End]string{storage.EndDone: "done", storage.EndFailed: "failed", storage.EndClosed: "closed"}

// report joins what the store knows of a job with what only this server does.
func (s *Server) report(ctx context.Context, stored storage.Detail) api.Report {
	job := stored.Job
	r := api.Report{
		Job: describe(job), Worker: job.Worker, Progress: stored.Progress, Checkpoint: stored.Checkpoint,
		History: make([]api.Attempt, len(stored.History)),
	}
	r.Status, r.MoreChildren = admission.DetailStatus(stored), stored.MoreChildren
	if len(stored.Children) > 0 {
		r.Children = wireIDs(stored.Children)
	}
	for _, edge := range stored.Parents {
		r.After = append(r.After, api.Parent{ID: wire.ID(edge.Parent), End: endWords[edge.End]})
	}
	for i, past := range stored.History {
		r.History[i] = api.Attempt{
			Attempt: past.Attempt, Worker: past.Worker, StartedAt: past.StartedAt.UTC(), EndedAt: past.EndedAt.UTC(),
			Result: string(past.Result), Error: past.Error,
		}
	}
	r.NoWorker = job.State == store.Pending && s.noWorker(ctx, job.Service)
	if s.config.Progress != nil {
		r.Progress = cmp.Or(r.Progress, s.config.Progress(job.ID))
	}
	if mayBeHeld(job) {
		held := s.holders(ctx)[job.ID]
		r.HeldBy = heldBy(job, held)
		for _, h := range held {
			if r.Progress = cmp.Or(r.Progress, h.Progress); job.State == store.Running && !h.Overdue {
				r.Worker = cmp.Or(r.Worker, h.worker)
			}
		}
	}
	if job.State != store.Running && len(r.History) > 0 {
		r.Worker = cmp.Or(r.Worker, r.History[len(r.History)-1].Worker)
	}
	return r
}

// jobStatus is inspect without the cost of reading frames.
func (s *Server) jobStatus(c *call, id uuid.UUID) error {
	stored, err := s.config.Store.Inspect(c.ctx, id)
	if err != nil {
		return err
	}
	return c.json(http.StatusOK, s.report(c.ctx, stored))
}

func (s *Server) inspect(c *call, id uuid.UUID) error {
	stored, err := s.config.Store.Inspect(c.ctx, id)
	var reply [][]byte
	if err == nil && stored.Job.State == store.Done {
		stored.Job, reply, err = s.config.Store.Reply(c.ctx, id)
	}
	if err != nil {
		return err
	}
	request, err := s.config.Store.Request(c.ctx, id)
	if err != nil && !errors.Is(err, store.ErrDamaged) {
		return err
	}
	detail := api.Detail{Report: s.report(c.ctx, stored), Request: preview(request)}
	if err != nil {
		detail.Request.Error = err.Error()
	}
	if stored.Job.State == store.Done { // unless its reply proved damaged
		detail.Reply = new(preview(reply))
	}
	return c.json(http.StatusOK, detail)
}

func (s *Server) downloadFrame(c *call, id uuid.UUID) (err error) {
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
	return c.download(fmt.Sprintf("%s-%s-%d.bin", wire.ID(id), part, index), frames[index])
}
