package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/tsp"
)

func newPauseCommand() *cobra.Command {
	return withPausing(true, &cobra.Command{
		Use:   "pause SERVICE...",
		Short: "Stop sending a service's jobs to workers",
		Long: `Stops sending jobs until titanic resume, also across restarts. New jobs are still
accepted, and running ones finish. So do those that already wait at an outside
broker, which cannot be recalled.`,
		Example: "  titanic pause mail",
	})
}

// withPausing makes cmd pause or resume the services that it is given.
func withPausing(paused bool, cmd *cobra.Command) *cobra.Command {
	cmd.Args = cobra.MinimumNArgs(1)
	cmd.ValidArgsFunction = completeServices(func(s api.Service) bool { return s.Paused != paused })
	return withOperator(cmd, func(ctx context.Context, op operator, names []string) error {
		for _, name := range names {
			if err := tsp.CheckService(name); err != nil {
				return withExit(exitUsage, err)
			}
		}
		var changed []api.Pause
		for _, name := range names {
			pause, err := op.pauseOne(ctx, name, paused)
			if err != nil {
				return errors.Join(err, op.printPauses(changed))
			}
			changed = append(changed, pause)
		}
		return op.printPauses(changed)
	})
}

// pauseOne warns of a name that the server has not met, which may be misspelt.
func (op operator) pauseOne(ctx context.Context, name string, paused bool) (api.Pause, error) {
	before, err := op.Status(ctx, name)
	if err != nil {
		return api.Pause{}, err
	}
	for _, s := range before.Services {
		if !s.Paused && s.Counts == (api.Counts{}) && s.Workers.Presence != api.WorkersSome {
			fmt.Fprintf(op.stderr, "titanic: note: %s has no jobs or known workers; check its spelling\n", terminal.Escape(name))
		}
	}
	return op.SetPaused(ctx, name, paused)
}

func (op operator) printPauses(pauses []api.Pause) error {
	if len(pauses) == 0 {
		return nil
	}
	if op.json {
		return op.printJSON(map[string][]api.Pause{"services": pauses})
	}
	rows := [][]string{{"SERVICE", "STATE"}}
	for _, pause := range pauses {
		state := "resumed"
		if pause.Paused {
			state = "paused"
		}
		rows = append(rows, []string{api.Exact(pause.Ref), state})
	}
	return printRows(op.out, rows)
}

func newResumeCommand() *cobra.Command {
	return withPausing(false, &cobra.Command{
		Use:     "resume SERVICE...",
		Short:   "Send a paused service's jobs again",
		Example: "  titanic resume mail",
	})
}
