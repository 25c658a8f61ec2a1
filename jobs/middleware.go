package jobs

import (
	"context"
	"slices"
)

// Middleware wraps what a client submits, and what its workers handle. Either
// field may be nil.
type Middleware struct {
	Submit func(next SubmitFunc) SubmitFunc
	Handle func(next Handler) Handler
}

// SubmitFunc stores what one call submits, and returns an ID for each body. A job or
// a batch is one Submission, and a flow has one for each step.
type SubmitFunc func(ctx context.Context, submissions []Submission) ([]ID, error)

// Submission is jobs on their way to a service. Middleware may set Meta's entries,
// and replace a body with a new slice.
type Submission struct {
	Service string
	Bodies  [][]byte
	Meta    map[string]string

	settings settings
}

func (c *Client) submitThroughMiddleware(ctx context.Context, submissions []Submission, store SubmitFunc) ([]ID, error) {
	if len(c.middleware) == 0 {
		return store(ctx, submissions)
	}
	jobs := 0
	for i := range submissions {
		s := &submissions[i]
		jobs += len(s.Bodies)
		if s.Bodies = slices.Clone(s.Bodies); s.Meta == nil {
			s.Meta = map[string]string{}
		}
	}
	const changed = "middleware changed the number of jobs; it must pass on each, and return an ID for each"
	next := func(ctx context.Context, passed []Submission) ([]ID, error) {
		if len(passed) != len(submissions) {
			return nil, invalid(changed)
		}
		return store(ctx, passed)
	}
	for _, m := range slices.Backward(c.middleware) {
		if m.Submit != nil {
			next = m.Submit(next)
		}
	}
	ids, err := next(ctx, submissions)
	if err == nil && len(ids) != jobs {
		return nil, invalid(changed)
	}
	return ids, err
}

func (c *Client) wrapHandler(handler Handler) Handler {
	for _, m := range slices.Backward(c.middleware) {
		if m.Handle != nil {
			handler = m.Handle(handler)
		}
	}
	return handler
}
