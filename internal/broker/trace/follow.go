package trace

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Follower reads a broker's trace.
type Follower struct {
	Endpoint string
	Curve    *curve.Client
	// Timeout is how long the broker has to answer at first.
	Timeout time.Duration
	Log     *slog.Logger
	// OnRecord gets each record, and how many were missed just before it. It
	// may block, and an error from it ends Run.
	OnRecord func(r Record, missed uint64) error
}

// Run follows the trace, across restarts of the broker, until ctx ends; it then returns nil.
func (f Follower) Run(ctx context.Context) error {
	loop, err := socket.NewLoop(f.Log)
	if err != nil {
		return err
	}
	defer loop.Close()
	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)

	state := following{Follower: f, fail: fail}
	state.timeoutErr = fmt.Errorf("no trace at %s; start the broker with --trace %[1]s", f.Endpoint)
	state.deadline = loop.After(f.Timeout, func() { fail(state.timeoutErr) })
	sub, err := loop.Dial(f.Endpoint, socket.Options{
		Type: socket.Sub, Client: f.Curve, MaxSize: 2 * batchSize, ReceiveQueue: sendQueue, OnMessage: state.receive, OnEvent: state.onEvent,
	})
	if err != nil {
		return err
	}
	if err := errors.Join(sub.Subscribe(""), loop.Run(running)); err != nil || ctx.Err() != nil {
		return err
	}
	return context.Cause(running)
}

type following struct {
	Follower
	fail       context.CancelCauseFunc
	deadline   *socket.Timer
	timeoutErr error // why the deadline passed
	live       bool
	last       uint64 // sequence; zero before a connection's first record
}

func (f *following) receive(m socket.Message) {
	records, err := decode(m.Frames[0])
	if err != nil {
		f.fail(err)
		return
	}
	if !f.live {
		f.live = true
		f.deadline.Stop()
		f.Log.Info("tracing", "endpoint", f.Endpoint)
	}
	for _, r := range records {
		var missed uint64
		if f.last != 0 && r.Sequence > f.last {
			missed = r.Sequence - f.last - 1
		}
		f.last = r.Sequence
		if err := f.OnRecord(r, missed); err != nil {
			f.fail(err)
			return
		}
	}
}

func (f *following) onEvent(event socket.Event) {
	switch {
	case errors.Is(event.Err, curve.ErrRefused):
		f.fail(fmt.Errorf("%w (tracing takes an operator's key)", event.Err))
	case event.Kind == socket.Refused:
		f.timeoutErr = fmt.Errorf("%w; give the broker's --trace endpoint, not its --bind", event.Err)
	case event.Kind == socket.Disconnected && f.live:
		f.live, f.last = false, 0
		f.Log.Warn("lost the broker; waiting for it to return", "endpoint", f.Endpoint)
	}
}
