// Package intake translates between what clients say (package tsp) and what
// the store keeps, so that ZeroMQ, HTTP and periodic jobs share one set of rules.
package intake

import (
	"errors"
	"fmt"

	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/tsp"
)

// Rules decide which jobs are accepted, and with what settings.
type Rules struct {
	MaxSize  int64                  // of all bodies in one submission
	Defaults map[string]tsp.Options // by service
}

// Admit checks jobs for one service and applies its defaults. Its error is a *tsp.Error.
func (r Rules) Admit(service string, options tsp.Options, bodies ...[][]byte) (store.Submission, error) {
	if err := errors.Join(tsp.CheckService(service), options.Check()); err != nil {
		return store.Submission{}, Invalid(err.Error())
	}
	if err := r.checkBodies(bodies); err != nil {
		return store.Submission{}, err
	}
	o := options.WithDefaults(r.Defaults[service])
	s := store.Submission{
		Service: service, Bodies: bodies, Key: o.Key, Delay: o.Delay, RunAt: o.RunAt, TTL: o.TTL,
		Timeout: o.Timeout, MaxAttempts: o.MaxAttempts, Keep: o.Keep, Envelope: o.Envelope != nil && *o.Envelope,
	}
	if o.Priority != nil {
		s.Priority = *o.Priority
	}
	return s, nil
}

func (r Rules) checkBodies(bodies [][][]byte) error {
	if len(bodies) == 0 {
		return Invalid("there is no job; send at least one frame after the service name")
	}
	if len(bodies) > tsp.MaxBatch {
		return tooLarge("the batch has over %d jobs; split it", tsp.MaxBatch)
	}
	var size int64
	for _, body := range bodies {
		if len(body) == 0 {
			return Invalid("the job has no body; send at least one frame after the service name")
		}
		if len(body) > tsp.MaxFrames {
			return tooLarge("the job has over %d frames; join some", tsp.MaxFrames)
		}
		size += mdp.Size(body)
	}
	if size > r.MaxSize {
		return tooLarge("the request is over the limit of %d bytes; send less, or raise the server's --max-size", r.MaxSize)
	}
	return nil
}

// Invalid is the refusal of a request that can never succeed.
func Invalid(text string) *tsp.Error { return &tsp.Error{Code: tsp.CodeInvalid, Text: text} }

func tooLarge(format string, limit int64) *tsp.Error {
	return &tsp.Error{Code: tsp.CodeTooLarge, Text: fmt.Sprintf(format, limit)}
}

// Refusal is what to tell a client of an error from Admit or the store.
func Refusal(err error) *tsp.Error {
	if refusal, ok := errors.AsType[*tsp.Error](err); ok {
		return refusal
	}
	switch {
	case errors.Is(err, store.ErrKeyConflict):
		return Invalid(`option "key" is in use by a job with a different body; use another key, or close that job`)
	case errors.Is(err, store.ErrFull):
		return &tsp.Error{Code: tsp.CodeFull, Text: err.Error()}
	}
	return &tsp.Error{Code: tsp.CodeStorage, Text: err.Error()}
}

// Status is a job as clients see it.
func Status(job store.Job) tsp.Status {
	return tsp.Status{
		ID: tsp.ID(job.ID), Service: job.Service, State: tsp.State(job.State),
		Attempts: job.Attempts, LastError: job.LastError, Priority: job.Priority, MaxAttempts: job.MaxAttempts,
		CreatedAt: job.CreatedAt.UTC(), RunAt: job.RunAt.UTC(), StartedAt: job.StartedAt.UTC(),
		FinishedAt: job.FinishedAt.UTC(), ExpiresAt: job.ExpiresAt.UTC(),
	}
}
