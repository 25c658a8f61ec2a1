package httpapi

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func jobPath(id uuid.UUID) string { return api.Prefix + "/jobs/" + wire.ID(id).String() }

// idempotencyKey is the default of the option key. The header's draft standard
// has its value in quotes, and most clients leave them out.
func (c *call) idempotencyKey() string {
	key := c.r.Header.Get("Idempotency-Key")
	if len(key) > 1 && strings.HasPrefix(key, `"`) && strings.HasSuffix(key, `"`) {
		return strings.NewReplacer(`\"`, `"`, `\\`, `\`).Replace(key[1 : len(key)-1])
	}
	return key
}

// parseSubmission takes the service from the query if the body names none,
// since JSON cannot carry a name that is not UTF-8.
func parseSubmission(body []byte, service string) (string, wire.Options, [][]byte, error) {
	var fields struct {
		Service json.RawMessage `json:"service"`
		Frames  wire.Frames     `json:"frames"`
		Options json.RawMessage `json:"options"`
	}
	var options wire.Options
	const example = `{"service": "echo", "frames": ["hello"]}, or any bytes to ` + api.Prefix + "/raw"
	if err := wire.DecodeJSON(body, &fields, example); err != nil {
		return "", options, nil, err
	}
	if fields.Service != nil {
		named, ok := wire.DecodeText(fields.Service)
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
	body, release, err := c.body(s.submitBodies)
	if err != nil {
		return err
	}
	defer release()
	service, options, frames, err := parseSubmission(body, c.query.Get("service"))
	if err != nil {
		return err
	}
	job, err := s.accept(c, service, options, frames)
	if err != nil {
		return err
	}
	release()
	return s.answerAccepted(c, job, waitLimit)
}

// accept stores one job, and returns what is known of it without reading it back.
func (s *Server) accept(c *call, service string, options wire.Options, frames [][]byte) (store.Job, error) {
	options.Key = cmp.Or(options.Key, c.idempotencyKey())
	submission, err := s.config.Rules.Admit(service, options, frames)
	if err != nil {
		return store.Job{}, err
	}
	receipt := s.config.Store.Submit(c.ctx, []store.Submission{submission})[0]
	if receipt.Err != nil {
		return store.Job{}, receipt.Err
	}
	c.w.Header().Set("Location", jobPath(receipt.IDs[0]))
	return store.Job{ID: receipt.IDs[0], Service: service, State: store.Pending, CreatedAt: time.Now()}, nil
}

// answerAccepted cannot fail: the job is stored, so the answer must carry its UUID.
func (s *Server) answerAccepted(c *call, job store.Job, waitLimit time.Duration) error {
	if s.answerResult(c, job.ID, waitLimit, http.StatusCreated, http.StatusCreated) == nil {
		return nil
	}
	return c.json(http.StatusCreated, result(job, nil))
}
