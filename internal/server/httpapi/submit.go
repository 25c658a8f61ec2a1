package httpapi

import (
	"context"
	"encoding/json"
	"math"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

// maxSubmitBody leaves room for base64, for escapes in text, and for the
// punctuation around every frame.
func (s *Server) maxSubmitBody() int64 {
	return 2*min(s.config.Rules.MaxSize, math.MaxInt64/8) + 32*wire.MaxFrames
}

// parseSubmission takes the service from the query if the body names none,
// since JSON cannot carry a name that is not UTF-8.
func parseSubmission(body []byte, service string) (string, wire.Options, [][]byte, error) {
	var fields struct {
		Service json.RawMessage `json:"service"`
		Frames  frameList       `json:"frames"`
		Options json.RawMessage `json:"options"`
	}
	var options wire.Options
	if err := decode(body, &fields, `{"service": "echo", "frames": ["hello"]}`); err != nil {
		return "", options, nil, err
	}
	if fields.Service != nil {
		named, ok := decodeText(fields.Service)
		if !ok || service != "" {
			return "", options, nil, invalid(`give "service" once: as text in the body, or in the query`)
		}
		service = named
	}
	if string(fields.Options) != "null" {
		if err := options.UnmarshalJSON(fields.Options); err != nil {
			return "", options, nil, invalid("%v", err)
		}
	}
	if len(fields.Frames) == 0 {
		return "", options, nil, invalid(`the job has no body; give at least one frame, as in "frames": ["hello"]`)
	}
	return service, options, fields.Frames, nil
}

func (s *Server) submit(c *call) error {
	waitLimit, err := c.waitLimit()
	if err != nil {
		return err
	}
	id, service, err := s.accept(c)
	if err != nil {
		return err
	}
	// The job is stored, so the answer must carry its UUID whatever follows.
	c.w.Header().Set("Location", api.Prefix+"/jobs/"+wire.ID(id).String())
	if s.answerResult(c, id, waitLimit, http.StatusCreated, http.StatusCreated) == nil {
		return nil
	}
	accepted := store.Job{ID: id, Service: service, State: store.Pending, CreatedAt: time.Now()}
	return c.json(http.StatusCreated, api.Result{Job: describe(accepted)})
}

// accept stores the request's job, within a bound on the bodies in memory.
func (s *Server) accept(c *call) (id uuid.UUID, service string, err error) {
	weight := s.maxSubmitBody()
	if c.r.ContentLength >= 0 {
		weight = min(weight, c.r.ContentLength)
	}
	release, err := c.acquire(s.bodyBytes, weight, "too many large jobs are arriving, and nothing was stored")
	if err != nil {
		return id, "", err
	}
	defer release()
	body, err := c.body(s.maxSubmitBody())
	if err != nil {
		return id, "", err
	}
	service, options, frames, err := parseSubmission(body, c.query.Get("service"))
	if err != nil {
		return id, "", err
	}
	submission, err := s.config.Rules.Admit(service, options, frames)
	if err != nil {
		return id, "", err
	}
	receipt := s.config.Store.Submit(c.ctx, []store.Submission{submission})[0]
	if receipt.Err != nil {
		return id, "", receipt.Err
	}
	return receipt.IDs[0], service, nil
}

func (s *Server) reply(c *call, id uuid.UUID) error {
	waitLimit, err := c.waitLimit()
	if err != nil {
		return err
	}
	return s.answerResult(c, id, waitLimit, http.StatusOK, http.StatusAccepted)
}

// answerResult sends a job and its reply once it is final or the wait is over.
func (s *Server) answerResult(c *call, id uuid.UUID, waitLimit time.Duration, ifFinal, ifNot int) error {
	job, err := s.await(c.ctx, id, waitLimit)
	if err != nil {
		return err
	}
	var reply [][]byte
	if job.State == store.Done {
		release, err := s.acquireFrameRead(c)
		if err != nil {
			return err
		}
		defer release()
		if job, reply, err = s.config.Store.Reply(c.ctx, id); err != nil {
			return err
		}
	}
	result := api.Result{Job: describe(job)}
	if !job.State.Final() {
		return c.json(ifNot, result)
	}
	if job.State == store.Done { // unless its reply proved damaged
		result.Reply = make([]api.Frame, len(reply))
		for i, frame := range reply {
			result.Reply[i] = encodeFrame(frame, len(frame))
		}
	}
	return c.json(ifFinal, result)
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
