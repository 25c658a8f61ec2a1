// Package admission translates between what clients say (package wire) and what
// the store keeps, so that ZeroMQ, HTTP and periodic jobs share one set of rules.
package admission

import (
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// Rules decide which jobs are accepted, and with what settings.
type Rules struct {
	MaxSize  int64                   // of all bodies in one submission
	Defaults map[string]wire.Options // by service
	// DefaultsOf, if set, stands in for Defaults where those can change. It is called concurrently.
	DefaultsOf func(service string) wire.Options
}

// Admit checks jobs for one service and applies its defaults. Its error is a *wire.Error.
func (r Rules) Admit(service string, options wire.Options, bodies ...[][]byte) (store.Submission, error) {
	if err := errors.Join(wire.CheckService(service), options.Check()); err != nil {
		return store.Submission{}, Invalid(err.Error())
	}
	if err := r.checkBodies(bodies); err != nil {
		return store.Submission{}, err
	}
	if len(bodies)*options.After.Len() > wire.MaxDependencies {
		return store.Submission{}, tooLarge(`the batch's jobs times the entries of "after" are over %d; split the batch`, wire.MaxDependencies)
	}
	s := r.submission(service, options, bodies)
	for _, id := range options.After.IDs() {
		s.After = append(s.After, storage.Parent{ID: uuid.UUID(id)})
	}
	return s, nil
}

// AdmitFlow is Admit for a flow. Its error is, or wraps, a *wire.Error.
func (r Rules) AdmitFlow(flow wire.Flow) (storage.Flow, error) {
	parents, err := wire.ResolveFlow(flow)
	if err != nil {
		return storage.Flow{}, err
	}
	bodies := make([][][]byte, len(flow.Jobs))
	for i := range flow.Jobs {
		bodies[i] = flow.Jobs[i].Frames
	}
	if err := r.checkBodies(bodies); err != nil {
		return storage.Flow{}, err
	}
	admitted := storage.Flow{Key: flow.Key, Jobs: make([]storage.Submission, len(flow.Jobs))}
	for i := range flow.Jobs {
		s := r.submission(flow.Jobs[i].Service, flow.Jobs[i].Options, bodies[i:i+1])
		for _, p := range parents[i] {
			s.After = append(s.After, storage.Parent{ID: uuid.UUID(p.ID), InFlow: p.Index >= 0, Index: max(p.Index, 0)})
		}
		admitted.Jobs[i] = s
	}
	return admitted, nil
}

// submission leaves After to its caller.
func (r Rules) submission(service string, options wire.Options, bodies [][][]byte) storage.Submission {
	defaults := r.Defaults[service]
	if r.DefaultsOf != nil {
		defaults = r.DefaultsOf(service)
	}
	o := options.WithDefaults(defaults)
	s := storage.Submission{
		Service: service, Bodies: bodies, Key: o.Key, Delay: o.Delay, RunAt: o.RunAt, TTL: o.TTL,
		Timeout: o.Timeout, TimeLimit: o.TimeLimit, MaxAttempts: o.MaxAttempts, Keep: o.Keep, Envelope: o.Envelope != nil && *o.Envelope,
		Group: o.Group, Ordered: o.Ordered != nil && *o.Ordered, Coalesce: o.Coalesce, Gather: o.Gather, Meta: o.Meta,
		Inputs: o.Inputs, MaxSize: r.MaxSize,
	}
	if o.Priority != nil {
		s.Priority = *o.Priority
	}
	if o.When == wire.WhenEnded {
		s.When = storage.AllEnded
	}
	return s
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
	case errors.Is(err, storage.ErrUnknownParent):
		return Invalid(fmt.Sprintf(`option "after": %v; it was closed, or never stored here`, err))
	case errors.Is(err, storage.ErrInvalid):
		return Invalid(err.Error())
	case errors.Is(err, store.ErrFull):
		return &wire.Error{Code: wire.CodeFull, Text: err.Error()}
	}
	return &wire.Error{Code: wire.CodeStorage, Text: err.Error()}
}

// Status is a job as clients see it.
func Status(job store.Job) wire.Status {
	status := wire.Status{
		ID: wire.ID(job.ID), Service: job.Service, State: wire.State(job.State),
		Attempts: job.Attempts, LastError: job.LastError, Priority: job.Priority, MaxAttempts: job.MaxAttempts,
		CreatedAt: job.CreatedAt.UTC(), RunAt: job.RunAt.UTC(), StartedAt: job.StartedAt.UTC(),
		FinishedAt: job.FinishedAt.UTC(), ExpiresAt: job.ExpiresAt.UTC(),
		Group: job.Group, Ordered: job.Ordered, Coalesce: job.Coalesce, Gather: job.Gather, Meta: job.Meta,
		Inputs: job.Inputs, Parents: job.Parents, Awaited: job.Awaited, Blocked: job.Blocked,
	}
	if job.Parents > 0 {
		status.When = wire.WhenDone
		if job.When == storage.AllEnded {
			status.When = wire.WhenEnded
		}
	}
	return status
}

// DetailStatus is Status with the jobs that it waits for.
func DetailStatus(detail storage.Detail) wire.Status {
	status := Status(detail.Job)
	var awaited []wire.ID
	for _, edge := range detail.Parents {
		if detail.Job.Awaited > 0 && storage.Awaits(&detail.Job, edge.End) {
			awaited = append(awaited, wire.ID(edge.Parent))
		}
	}
	status.WaitingFor, status.BlockedBy = wire.NewIDList(awaited...), wire.ID(detail.BlockedBy)
	return status
}
