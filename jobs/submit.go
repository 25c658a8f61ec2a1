package jobs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
)

const (
	// A larger job gains nothing from sharing a request.
	maxMergedJob = 16 << 10
	// jobOverhead is about what a request needs for a job besides its body.
	jobOverhead = 64
)

// errSubmitAlone tells a caller that its job was refused together with others,
// perhaps for their sake or their number, and that it was not stored.
var errSubmitAlone = errors.New("the jobs were refused together")

// receipt answers one submission.
type receipt struct {
	ids []ID
	err error
}

// Submit stores a job, and returns once the server has synced it to disk. Its own
// retries never store the job twice.
func (c *Client) Submit(ctx context.Context, service string, body []byte, options ...Option) (ID, error) {
	ids, err := c.SubmitBatch(ctx, service, [][]byte{body}, options...)
	if err != nil {
		return ID{}, err
	}
	return ids[0], nil
}

// SubmitBatch stores a job for each of up to 10,000 bodies, all or none, and returns
// their IDs in order.
func (c *Client) SubmitBatch(ctx context.Context, service string, bodies [][]byte, options ...Option) ([]ID, error) {
	if len(bodies) == 0 {
		return nil, nil
	}
	settings := collect(options)
	return c.submitThroughMiddleware(ctx, []Submission{{service, bodies, settings.meta, settings}}, c.store)
}

func (c *Client) store(ctx context.Context, submissions []Submission) ([]ID, error) {
	s, err := submissions[0].check()
	if err != nil {
		return nil, err
	}
	if body := s.Bodies[0]; len(s.Bodies) == 1 && len(body) == 1 && len(body[0]) <= maxMergedJob {
		// The request may outlive a caller that gives up and reuses its buffer.
		body[0] = bytes.Clone(body[0])
		o := &s.Options
		size := jobOverhead + len(body[0]) + len(s.Service) + len(o.Key) + len(o.Group) + len(o.Coalesce) + len(o.Meta.String()) + 35*o.After.Len()
		if id, err := c.submits.do(ctx, s, size); err == nil {
			return []ID{id}, nil
		} else if !errors.Is(err, errSubmitAlone) {
			return nil, err
		}
	}
	stored := c.submitKeyed(ctx, time.Now(), []wire.Submission{s})[0]
	return stored.ids, stored.err
}

// check refuses what would get a shared request refused as a whole.
func (s *Submission) check() (wire.Submission, error) {
	checked := wire.Submission{Service: s.Service, Options: s.settings.Options}
	switch {
	case len(s.Bodies) == 0:
		return checked, invalid("there is no body; give one, which may be empty")
	case len(s.Bodies) > wire.MaxBatch:
		return checked, &Error{CodeTooLarge, fmt.Sprintf("the batch has over %d jobs; split it", wire.MaxBatch)}
	case len(s.Bodies) > 1 && len(s.settings.frames) > 0:
		return checked, invalid("a batch's jobs have one frame each; submit jobs with Frames one by one, or in a Flow")
	case s.settings.inFlow:
		return checked, invalid("After has a Step, which counts only inside its Flow; give the ID that SubmitFlow returned")
	}
	after := make([]ID, len(s.settings.after))
	for i, text := range s.settings.after {
		after[i], _ = ParseID(text) // After wrote it
	}
	checked.Options.After, checked.Options.Meta = wire.NewIDList(after...), wire.NewMeta(s.Meta)
	if err := errors.Join(checkService(s.Service), checked.Options.Check()); err != nil {
		return checked, invalid("%v", err)
	}
	checked.Bodies = make([][][]byte, len(s.Bodies))
	for i, body := range s.Bodies {
		checked.Bodies[i] = append([][]byte{body}, s.settings.frames...)
	}
	return checked, nil
}

func checkService(name string) error {
	if !utf8.ValidString(name) {
		return fmt.Errorf("the service's name %.64q is not UTF-8; only package tsp takes such names", name)
	}
	return wire.CheckService(name)
}

// sendSubmits joins jobs that differ only in their bodies into one submission. That
// costs the server one key, and ZeroMQ one message.
func (c *Client) sendSubmits(ctx context.Context, calls []*mergedCall[wire.Submission, ID]) {
	type kind struct {
		service string
		options wire.Options
	}
	type place struct{ submission, job int }
	var submissions []wire.Submission
	joinable, places := map[kind]int{}, make([]place, len(calls))
	for i, call := range calls {
		s := &call.in
		at, found := joinable[kind{s.Service, s.Options}]
		if !found {
			at, submissions = len(submissions), append(submissions, wire.Submission{Service: s.Service, Options: s.Options})
			if s.Options.Key == "" && s.Options.Coalesce == "" {
				joinable[kind{s.Service, s.Options}] = at
			}
		}
		places[i] = place{at, len(submissions[at].Bodies)}
		submissions[at].Bodies = append(submissions[at].Bodies, s.Bodies[0])
	}
	receipts := c.submitKeyed(ctx, newest(calls), submissions)
	for i, call := range calls {
		at := places[i].submission
		switch err := receipts[at].err; {
		case err == nil:
			call.out = receipts[at].ids[places[i].job]
		case codeOf(err) == CodeTooLarge && len(calls) > 1, codeOf(err) == CodeFull && len(submissions[at].Bodies) > 1:
			call.err = errSubmitAlone
		default:
			call.err = err
		}
	}
}

// submitKeyed gives each submission a key, and repeats it until it is answered.
func (c *Client) submitKeyed(ctx context.Context, since time.Time, submissions []wire.Submission) []receipt {
	receipts, open := make([]receipt, len(submissions)), make([]int, len(submissions))
	for i := range submissions {
		if open[i] = i; submissions[i].Options.Key == "" {
			submissions[i].Options.Key = newKey()
		}
	}
	err := c.retry(ctx, since, func(ctx context.Context) error {
		answers, err := c.transport.submit(ctx, submissions)
		if err != nil {
			return err
		}
		var again []wire.Submission
		var stillOpen []int
		for i, answer := range answers {
			if answer.err == nil {
				answer.err = checkCount(len(answer.ids), len(submissions[i].Bodies))
			}
			if receipts[open[i]] = answer; isTemporary(answer.err) {
				again, stillOpen, err = append(again, submissions[i]), append(stillOpen, open[i]), answer.err
			}
		}
		submissions, open = again, stillOpen
		return err
	})
	for _, i := range open {
		receipts[i] = receipt{err: err}
	}
	return receipts
}

// newKey makes keys in order of time, which go to the end of the server's index.
func newKey() string { return ID(uuid.Must(uuid.NewV7())).String() }

func checkCount(answers, asked int) error {
	if answers != asked {
		return fmt.Errorf("the server gave %d answers for %d jobs; is it Titanic?", answers, asked)
	}
	return nil
}
