package tsp

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/curve"
)

const (
	// maxHeldWaits bounds the titanic.wait requests under way, each of which
	// takes a connection here and a registration at the server. Other Waits poll.
	maxHeldWaits = 128
	maxPolls     = 8
	// hold is short because a request that a dying server took is lost in silence.
	hold = 3 * time.Second

	firstPause = 20 * time.Millisecond
	lastPause  = time.Second
	// pausePerWaiter keeps any number of polling Waits to about 2,000 requests a second.
	pausePerWaiter = 500 * time.Microsecond
)

// waitRoom keeps Waits from using up the client's connections.
type waitRoom struct {
	held, polls chan struct{} // a token for each request under way
	waiters     *atomic.Int64
}

func newWaitRoom() waitRoom {
	return waitRoom{held: make(chan struct{}, maxHeldWaits), polls: make(chan struct{}, maxPolls), waiters: new(atomic.Int64)}
}

// Wait is Reply once the job has an outcome. If ctx ends first, the error wraps
// ctx.Err(), and also ErrPending if the server had said so.
//
// Once a server has answered this client, Wait rides out restarts and outages
// for as long as ctx lasts. Before that it fails like any other call.
func (c *Client) Wait(ctx context.Context, id ID) ([][]byte, error) {
	c.waits.waiters.Add(1)
	defer c.waits.waiters.Add(-1)

	var pending bool
	var trouble error
	for pause := firstPause; ; {
		asked := time.Now()
		reply, err := c.look(ctx, id, pending)
		switch {
		case errors.Is(err, ErrPending):
			pending, trouble = true, nil
		case mayPass(err) && (c.answered.Load() || ctx.Err() != nil):
			trouble = err
		case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		default:
			return reply, err
		}
		// After an answer that was held back there is nothing left of the pause.
		select {
		case <-time.After(time.Until(asked.Add(pause/2 + rand.N(pause/2)))):
		case <-c.life.Done():
			return nil, ErrClosed
		case <-ctx.Done():
		}
		if ctx.Err() != nil {
			return nil, waitEnded(ctx.Err(), pending, trouble)
		}
		pause = min(2*pause, max(lastPause, time.Duration(c.waits.waiters.Load())*pausePerWaiter))
	}
}

func mayPass(err error) bool {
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

// look asks once, with titanic.wait if there is room for it.
func (c *Client) look(ctx context.Context, id ID, seenPending bool) ([][]byte, error) {
	d, err := c.dialect(ctx)
	if err != nil {
		return nil, err
	}
	if d.extended {
		select {
		case c.waits.held <- struct{}{}:
			defer func() { <-c.waits.held }()
			return c.lookHeld(ctx, id, seenPending)
		default:
		}
	}
	select {
	case c.waits.polls <- struct{}{}:
		defer func() { <-c.waits.polls }()
		return c.Reply(ctx, id)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (c *Client) lookHeld(ctx context.Context, id ID, seenPending bool) ([][]byte, error) {
	held := hold
	if deadline, ok := ctx.Deadline(); ok {
		left := max(time.Until(deadline), 0)
		if !seenPending {
			left /= 2 // to hear "pending" in time
		}
		held = min(held, left)
	}
	milliseconds := strconv.AppendInt(nil, held.Milliseconds(), 10)
	return c.ask(ctx, request{service: ServiceWait, body: [][]byte{lowerCase.spell(id), milliseconds}, hold: held})
}
