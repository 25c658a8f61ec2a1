// Package admission translates between what clients say (package wire) and what
// the store keeps, so that ZeroMQ, HTTP and periodic jobs share one set of rules.
package admission

import (
	"errors"
	"fmt"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// Rules decide which jobs are accepted, and with what settings.
type Rules struct {
	MaxSize  int64                   // of all bodies in one submission
	Defaults map[string]wire.Options // by service
}

// Admit checks jobs for one service and applies its defaults. Its error is a *wire.Error.
func (r Rules) Admit(service string, options wire.Options, bodies ...[][]byte) (store.Submission, error) {
	if err := errors.Join(wire.CheckService(service), options.Check()); err != nil {
		return store.Submission{}, Invalid(err.Error())
	}
	if err := r.checkBodies(bodies); err != nil {
		return store.Submission{}, err
	}
	o := options.WithDefaults(r.Defaults[service])
	s := store.Submission{
		Service: service, Bodies: bodies, Key: o.Key, Delay: o.Delay, RunAt: o.RunAt, TTL: o.TTL,
		Timeout: o.Timeout, TimeLimit: o.TimeLimit, MaxAttempts: o.MaxAttempts, Keep: o.Keep, Envelope: o.Envelope != nil && *o.Envelope,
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
	if len(bodies) > wire.MaxBatch {
		return tooLarge("the batch has over %d jobs; split it", wire.MaxBatch)
	}
	var size int64
	for _, body := range bodies {
		if len(body) == 0 {
			return Invalid("the job has no body; send at least one frame after the service name")
		}
		if len(body) > wire.MaxFrames {
			return tooLarge("the job has over %d frames; join some", wire.MaxFrames)
		}
		size += mdp.Size(body)
	}
	if size > r.MaxSize {
		return tooLarge("the request is over the limit of %d bytes; send less, or raise the server's --max-size", r.MaxSize)
	}
	return nil
}

// Invalid is the refusal of a request that can never succeed.
func Invalid(text string) *wire.Error { return &wire.Error{Code: wire.CodeInvalid, Text: text} }

func tooLarge(format string, limit int64) *wire.Error {
	return &wire.Error{Code: wire.CodeTooLarge, Text: fmt.Sprintf(format, limit)}
}

// Refusal is what to tell a client of an error from Admit or the store.
func Refusal(err error) *wire.Error {
	if refusal, ok := errors.AsType[*wire.Error](err); ok {
		return refusal
	}
	switch {
	case errors.Is(err, store.ErrKeyConflict):
		return Invalid(`option "key" is in use by a job with a different body; use another key, or close that job`)
	case errors.Is(err, store.ErrFull):
		return &wire.Error{Code: wire.CodeFull, Text: err.Error()}
	}
	return &wire.Error{Code: wire.CodeStorage, Text: err.Error()}
}

// Status is a job as clients see it.
func Status(job store.Job) wire.Status {
	return wire.Status{
		ID: wire.ID(job.ID), Service: job.Service, State: wire.State(job.State),
		Attempts: job.Attempts, LastError: job.LastError, Priority: job.Priority, MaxAttempts: job.MaxAttempts,
		CreatedAt: job.CreatedAt.UTC(), RunAt: job.RunAt.UTC(), StartedAt: job.StartedAt.UTC(),
		FinishedAt: job.FinishedAt.UTC(), ExpiresAt: job.ExpiresAt.UTC(),
	}
}
