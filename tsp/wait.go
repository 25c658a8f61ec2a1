package tsp

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/backoff"
)

const (
	// maxHeldWaits bounds the titanic.wait requests under way, each of which
	// takes a connection here and a registration at the server. Other Waits poll.
	maxHeldWaits = 128
	maxPolls     = 8
	// maxHold is short because a request that a dying server took is lost in silence.
	maxHold = 3 * time.Second

	firstPause = 20 * time.Millisecond
	lastPause  = time.Second
	// pausePerWaiter keeps any number of polling Waits to about 2,000 requests a second.
	pausePerWaiter = 500 * time.Microsecond
)

// Wait is Reply once the job has an outcome. If ctx ends first, the error wraps
// ctx.Err(), and also ErrPending if the server had said so.
//
// Once a server has answered this client, Wait outlasts restarts and outages
// for as long as ctx lasts. Before that it fails like any other call.
func (c *Client) Wait(ctx context.Context, id ID) ([][]byte, error) {
	c.waiters.Add(1)
	defer c.waiters.Add(-1)

	var pending bool
	var trouble error
	for pauses := (backoff.Backoff{First: firstPause}); ; {
		asked := time.Now()
		reply, err := c.askOutcome(ctx, id, pending)
		switch {
		case errors.Is(err, ErrPending):
			pending, trouble = true, nil
		case isTemporary(err) && (c.answered.Load() || ctx.Err() != nil):
			trouble = err
		case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		default:
			return reply, err
		}
		pauses.Max = max(lastPause, time.Duration(c.waiters.Load())*pausePerWaiter)
		// After an answer that was held back there is nothing left of the pause.
		select {
		case <-time.After(time.Until(asked.Add(pauses.NextJittered()))):
		case <-c.lifetime.Done():
			return nil, ErrClosed
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return nil, waitEnded(ctx.Err(), pending, trouble)
		}
	}
}

func isTemporary(err error) bool {
	if refusal, ok := errors.AsType[*Error](err); ok {
		return refusal.Temporary()
	}
	return errors.Is(err, ErrNoBroker) || errors.Is(err, ErrNoTitanic) || errors.Is(err, curve.ErrRefused)
}

func waitEnded(err error, pending bool, trouble error) error {
	if errors.Is(trouble, err) {
		err = trouble
	} else if trouble != nil {
		err = fmt.Errorf("%w, after: %w", err, trouble)
	}
	if pending {
		err = fmt.Errorf("%w: %w", ErrPending, err)
	}
	return err
}

// askOutcome asks once, with titanic.wait if there is room for it.
func (c *Client) askOutcome(ctx context.Context, id ID, seenPending bool) ([][]byte, error) {
	kind, err := c.serverKind(ctx)
	if err != nil {
		return nil, err
	}
	if kind.extended {
		select {
		case c.heldWaits <- struct{}{}:
			defer func() { <-c.heldWaits }()
			return c.longPoll(ctx, id, seenPending)
		default:
		}
	}
	select {
	case c.polls <- struct{}{}:
		defer func() { <-c.polls }()
		return c.Reply(ctx, id)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *Client) longPoll(ctx context.Context, id ID, seenPending bool) ([][]byte, error) {
	held := maxHold
	if deadline, ok := ctx.Deadline(); ok {
		left := max(time.Until(deadline), 0)
		if !seenPending {
			left /= 2 // to hear "pending" in time
		}
		held = min(held, left)
	}
	milliseconds := strconv.AppendInt(nil, held.Milliseconds(), 10)
	return c.ask(ctx, request{service: ServiceWait, body: [][]byte{lowerCase.format(id), milliseconds}, hold: held})
}
