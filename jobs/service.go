package jobs

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
)

// Service is a service whose jobs have types: a body is Args in JSON, and a reply is
// Reply. Declare it once, in a package that submitters and workers share.
type Service[Args, Reply any] struct {
	name     string
	defaults []Option
}

// Define returns the service of a name. The options apply to each job, before its own.
// For a service with nothing to reply, Reply can be struct{}.
func Define[Args, Reply any](name string, defaults ...Option) Service[Args, Reply] {
	return Service[Args, Reply]{name, slices.Clip(slices.Clone(defaults))}
}

// Name returns the service's name.
func (s Service[Args, Reply]) Name() string { return s.name }

func (s Service[Args, Reply]) encode(args Args) ([]byte, error) {
	body, err := json.Marshal(args)
	if err != nil {
		return nil, invalid("cannot encode a job of %q: %v", s.name, err)
	}
	return body, nil
}

// Submit is [Client.Submit] with types.
func (s Service[Args, Reply]) Submit(ctx context.Context, client *Client, args Args, options ...Option) (ID, error) {
	body, err := s.encode(args)
	if err != nil {
		return ID{}, err
	}
	return client.Submit(ctx, s.name, body, append(s.defaults, options...)...)
}

// SubmitBatch is [Client.SubmitBatch] with types.
func (s Service[Args, Reply]) SubmitBatch(ctx context.Context, client *Client, batch []Args, options ...Option) (_ []ID, err error) {
	bodies := make([][]byte, len(batch))
	for i, args := range batch {
		if bodies[i], err = s.encode(args); err != nil {
			return nil, err
		}
	}
	return client.SubmitBatch(ctx, s.name, bodies, append(s.defaults, options...)...)
}

// Add is [Flow.Add] with types. If args cannot be encoded, [Client.SubmitFlow] says so.
func (s Service[Args, Reply]) Add(flow *Flow, args Args, options ...Option) Step {
	body, err := s.encode(args)
	if flow.err == nil {
		flow.err = err
	}
	return flow.Add(s.name, body, append(s.defaults, options...)...)
}

// Wait is [Client.Wait] with types.
func (s Service[Args, Reply]) Wait(ctx context.Context, client *Client, id ID) (reply Reply, err error) {
	text, err := client.Wait(ctx, id)
	if err != nil {
		return reply, err
	}
	return s.DecodeReply(text)
}

// DecodeReply reads a reply of this service, such as a [Result]'s or one of a job's
// [Inputs]. An empty reply is the zero Reply. The error is [Permanent].
func (s Service[Args, Reply]) DecodeReply(text []byte) (Reply, error) {
	return decode[Reply]("reply", s.name, text)
}

// DecodeArgs reads a body of this service, such as one of the frames that a job has
// gathered. An empty body is the zero Args. The error is [Permanent].
func (s Service[Args, Reply]) DecodeArgs(body []byte) (Args, error) {
	return decode[Args]("job", s.name, body)
}

func decode[T any](what, service string, text []byte) (value T, err error) {
	if len(text) == 0 {
		return value, nil
	}
	if err := json.Unmarshal(text, &value); err != nil {
		return value, Permanent(fmt.Errorf("cannot read a %s of %q as %T: %w", what, service, value, err))
	}
	return value, nil
}

// Handle is [Worker.Handle] with types. A job that is not Args in JSON fails for good.
func (s Service[Args, Reply]) Handle(worker *Worker, handler func(context.Context, *Job, Args) (Reply, error)) {
	worker.Handle(s.name, s.Handler(handler))
}

// Handler returns what [Service.Handle] registers, for wrapping or testing.
func (s Service[Args, Reply]) Handler(handler func(context.Context, *Job, Args) (Reply, error)) Handler {
	if handler == nil {
		return nil
	}
	return func(ctx context.Context, job *Job) ([]byte, error) {
		args, err := s.DecodeArgs(job.Body)
		if err != nil {
			return nil, err
		}
		reply, err := handler(ctx, job, args)
		if err != nil {
			return nil, err
		}
		text, err := json.Marshal(reply)
		if err != nil {
			return nil, Permanent(fmt.Errorf("cannot encode the reply: %w", err))
		}
		return text, nil
	}
}
