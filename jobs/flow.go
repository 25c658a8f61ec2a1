package jobs

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

// Flow is jobs of any services that are stored all or none, and may wait for each
// other. The zero value is empty.
type Flow struct {
	// Key makes submitting the flow repeatable, as the option does for a job.
	Key string

	steps []Submission
	err   error // the first body that could not be encoded
}

// Step is a job of a Flow, for [After]. It is also that job's index in what
// [Client.SubmitFlow] returns.
type Step int

func (s Step) name() string { return "step " + strconv.Itoa(int(s)) }

// Add puts a job at the end of the flow. The body must not change until the flow is submitted.
func (f *Flow) Add(service string, body []byte, options ...Option) Step {
	settings := collect(options)
	f.steps = append(f.steps, Submission{service, [][]byte{body}, settings.meta, settings})
	return Step(len(f.steps) - 1)
}

// SubmitFlow stores a flow of up to 10,000 jobs, and returns the ID of each [Step].
func (c *Client) SubmitFlow(ctx context.Context, flow *Flow) ([]ID, error) {
	if flow.err != nil || len(flow.steps) == 0 {
		return nil, flow.err
	}
	steps := slices.Clone(flow.steps)
	for i := range steps {
		steps[i].Meta = maps.Clone(steps[i].Meta) // middleware may write to it
	}
	return c.submitThroughMiddleware(ctx, steps, func(ctx context.Context, steps []Submission) (ids []ID, err error) {
		message, err := encodeFlow(cmp.Or(flow.Key, newKey()), steps)
		if err != nil {
			return nil, err
		}
		if err := c.retry(ctx, time.Now(), func(ctx context.Context) (err error) {
			ids, err = c.transport.submitFlow(ctx, message)
			return err
		}); err != nil {
			return nil, err
		}
		return ids, checkCount(len(ids), len(steps))
	})
}

func encodeFlow(key string, steps []Submission) ([]byte, error) {
	flow := wire.Flow{Key: key, Jobs: make([]wire.FlowJob, len(steps))}
	for i, step := range steps {
		job := &flow.Jobs[i]
		job.Name, job.Service, job.Frames = Step(i).name(), step.Service, slices.Concat(step.Bodies, step.settings.frames)
		job.After, job.Options = step.settings.after, step.settings.Options
		job.Options.Meta = wire.NewMeta(step.Meta)
	}
	_, err := wire.ResolveFlow(flow)
	if refusal, ok := errors.AsType[*wire.Error](err); ok {
		return nil, refusalError(refusal.Code, refusal.Text)
	}
	return flow.MarshalJSON()
}
