package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/tsp"
)

const waitForever = "forever"

// waitFlag is --wait, whose duration may be left out.
type waitFlag struct {
	given   bool
	forever bool
	limit   time.Duration
}

func (w *waitFlag) addTo(cmd *cobra.Command, help string) {
	cmd.Flags().VarPF(w, "wait", "", help).NoOptDefVal = waitForever
}

func (w *waitFlag) Type() string   { return "DURATION" }
func (w *waitFlag) String() string { return "" }

func (w *waitFlag) Set(text string) (err error) {
	if *w = (waitFlag{given: true, forever: text == waitForever}); !w.forever {
		w.limit, err = wire.ParseDuration(text)
	}
	return err
}

// attachWait rewrites "--wait 10s" as "--wait=10s", the only form that pflag
// knows for an optional value. A bare number is attached too, to be refused:
// it is more likely a duration with no unit than a frame.
func attachWait(root *cobra.Command, args []string) []string {
	cmd, _, err := root.Find(args)
	if err != nil || cmd.Flags().Lookup("wait") == nil {
		return args
	}
	for i := 0; i+1 < len(args) && args[i] != "--"; i++ {
		next := args[i+1]
		_, notDuration := wire.ParseDuration(strings.TrimPrefix(next, "-"))
		_, notID := tsp.ParseID(next)
		isNumber := next != "" && strings.Trim(next, "0123456789.") == ""
		if args[i] == "--wait" && notID != nil && (notDuration == nil || isNumber || next == waitForever) {
			args = slices.Concat(args[:i], []string{"--wait=" + next}, args[i+2:])
		}
	}
	return args
}

// start returns a context that ends when the wait is over.
func (w *waitFlag) start(ctx context.Context) (context.Context, context.CancelFunc) {
	if w.forever {
		return context.WithCancel(ctx)
	}
	return context.WithTimeout(ctx, w.limit)
}

// awaitReply waits, through any outage, for a job that is known to be stored.
// Its error has the right exit status.
func awaitReply(ctx context.Context, client *tsp.Client, id tsp.ID) ([][]byte, error) {
	explaining, stop := context.WithCancel(ctx)
	var explainer sync.WaitGroup
	explainer.Go(func() { explainWait(explaining, client, id, os.Stderr) })
	reply, err := client.Wait(ctx, id)
	stop()
	explainer.Wait()
	if err == nil || !errors.Is(err, ctx.Err()) {
		return reply, jobError(id, err)
	}
	if errors.Is(err, tsp.ErrNoBroker) || errors.Is(err, tsp.ErrNoTitanic) {
		return nil, fmt.Errorf("%w\nthe server is out of reach: %w", jobError(id, tsp.ErrPending), err)
	}
	return nil, jobError(id, tsp.ErrPending)
}

// jobError gives the client's error about a job its text and exit status.
func jobError(id tsp.ID, err error) error {
	refusal, refused := errors.AsType[*tsp.Error](err)
	switch {
	case errors.Is(err, tsp.ErrPending):
		return withExit(exitPending, fmt.Errorf("job %[1]v is still pending; to wait for it: titanic reply %[1]v --wait", id))
	case errors.Is(err, tsp.ErrUnknown):
		return withExit(exitUnknown, fmt.Errorf("job %v is unknown: it was closed, or never stored here", id))
	case refused && refusal.Code == tsp.CodeFailed:
		return withExit(exitFailed, fmt.Errorf("job %v failed: %s", id, refusal.Text))
	}
	return err
}
