package jobs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

const (
	// maxHeldWaits bounds the Waits that have a request, and so a connection, to
	// themselves. The others share one request, which is held for pollHold.
	maxHeldWaits = 64
	waitHold     = 20 * time.Second
	pollHold     = 250 * time.Millisecond
)

// Result is how a job has ended.
type Result struct {
	ID ID
	// Frames is the reply of a job that is done. A [Worker]'s has one frame.
	Frames [][]byte
	// Err is nil, a [*FailedError] or [ErrUnknown].
	Err error
}

// Reply returns the frames, joined.
func (r Result) Reply() []byte {
	if len(r.Frames) == 1 {
		return r.Frames[0]
	}
	return bytes.Join(r.Frames, nil)
}

// Wait returns a job's reply once it is done, or a [*FailedError] once it has failed.
//
// Once a server has answered this client, Wait outlasts restarts and outages for as
// long as ctx lasts. Any number of goroutines may wait.
func (c *Client) Wait(ctx context.Context, id ID) ([]byte, error) {
	var result *Result
	err := c.untilEnded(ctx, func() (ended bool, err error) {
		result, err = c.waitOnce(ctx, id)
		return result != nil, err
	})
	if err != nil {
		return nil, err
	}
	if result.Err != nil {
		return nil, result.Err
	}
	return result.Reply(), nil
}

// WaitAll waits as [Client.Wait] does until all the jobs have ended, and returns their
// results in order. A job that failed is no error of the call.
func (c *Client) WaitAll(ctx context.Context, ids ...ID) ([]Result, error) {
	ended := make(map[ID]Result, len(ids))
	for chunk := range slices.Chunk(slices.Clone(ids), wire.MaxBatch) {
		ask := func() (bool, error) {
			results, err := c.askResults(ctx, chunk, waitHold)
			for _, result := range results {
				ended[result.ID] = result
			}
			chunk = slices.DeleteFunc(chunk, func(id ID) bool {
				_, ok := ended[id]
				return ok
			})
			return len(chunk) == 0, err
		}
		if err := c.untilEnded(ctx, ask); err != nil {
			return nil, err
		}
	}
	results := make([]Result, len(ids))
	for i, id := range ids {
		results[i] = ended[id]
	}
	return results, nil
}

// untilEnded repeats ask, which waits at the server, until it reports true.
func (c *Client) untilEnded(ctx context.Context, ask func() (bool, error)) error {
	var outage error
	for {
		asked := time.Now()
		ended, err := ask()
		switch {
		case ended:
			return nil
		case ctx.Err() != nil && outage != nil && !errors.Is(err, ErrUnavailable):
			return fmt.Errorf("%w, after: %w", ctx.Err(), outage)
		case err != nil && (ctx.Err() != nil || !isTemporary(err) || !c.answered.Load()):
			return err
		}
		// A server that is stopping, or has too many waiting, answers at once.
		outage = err
		c.sleep(ctx, pollHold/2-time.Since(asked))
	}
}

// waitOnce returns nil for a job that has not ended.
func (c *Client) waitOnce(ctx context.Context, id ID) (*Result, error) {
	select {
	case c.heldWaits <- struct{}{}:
		defer func() { <-c.heldWaits }()
	default:
		return c.polls.do(ctx, id, 0)
	}
	results, err := c.askResults(ctx, []ID{id}, waitHold)
	if len(results) == 0 {
		return nil, err
	}
	return &results[0], nil
}

func (c *Client) sendPolls(ctx context.Context, calls []*mergedCall[ID, *Result]) {
	results, err := c.askResults(ctx, inputs(calls), pollHold)
	ended := make(map[ID]Result, len(results))
	for _, result := range results {
		ended[result.ID] = result
	}
	for _, call := range calls {
		call.err = err
		if result, ok := ended[call.in]; ok {
			result.Frames = [][]byte{bytes.Join(result.Frames, nil)} // two callers may wait for one job
			call.out = &result
		}
	}
}

func (c *Client) askResults(ctx context.Context, ids []ID, hold time.Duration) (results []Result, err error) {
	err = c.retry(ctx, time.Now(), func(ctx context.Context) (err error) {
		results, err = c.transport.wait(ctx, ids, hold)
		return err
	})
	return results, err
}
