package main

import (
	"cmp"
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/wire/api"
)

func newPeriodicCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "periodic",
		Short: "List the periodic jobs with their last and next tick, or run one now",
		Long: `Lists the periodic jobs of a running server. With --run it submits one now and
prints the job's UUID. That uses up no tick, and works even while the last job
has not ended.`,
		Example: `  titanic periodic
  titanic periodic --run digest`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	name := cmd.Flags().String("run", "", "submit the periodic job of this `name` now")
	return withOperator(cmd, func(ctx context.Context, op operator, _ []string) error {
		if cmd.Flags().Changed("run") {
			return op.runPeriodic(ctx, *name)
		}
		list, err := op.Periodic(ctx)
		switch {
		case err != nil:
			return err
		case op.json:
			return op.printJSON(list)
		case len(list.Periodic) == 0:
			_, err := fmt.Fprintln(op.stderr, "No periodic jobs are set. They go under periodic: in the server's --config file.")
			return err
		}
		rows := [][]string{{"NAME", "SERVICE", "SCHEDULE", "NEXT", "LAST", "LAST JOB"}}
		for _, p := range list.Periodic {
			job := "-"
			if p.LastState != "" {
				job = p.LastID.String() + " " + p.LastState
			}
			rows = append(rows, []string{
				p.Name, api.Exact(p.Ref), p.Cron + " (" + p.TimeZone + ")", cmp.Or(describeTime(p.Next), "never"), cmp.Or(describeTime(p.Last), "-"), job,
			})
		}
		return printRows(op.out, rows)
	})
}

func (op operator) runPeriodic(ctx context.Context, name string) error {
	if name == "" {
		return usagef("--run needs the name of a periodic job")
	}
	run, err := op.RunPeriodic(ctx, name)
	if err != nil {
		return err
	}
	if op.json {
		return op.printJSON(run)
	}
	_, err = fmt.Fprintln(op.out, run.ID)
	return err
}
