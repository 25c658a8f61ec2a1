package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/wire/api"
)

func newWorkersCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "workers [SERVICE]",
		Short: "List the workers, and the jobs that each holds",
		Long: `Lists the workers that this server can tell apart: all that use HTTP or its
built-in broker, and beside an outside broker those that say who they are while
they hold a job. Each server on a shared PostgreSQL knows only its own.`,
		Example: `  titanic workers
  titanic workers mail --json`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeOneService,
	}
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		service, err := chosenService(cmd, args)
		if err != nil {
			return err
		}
		list, err := op.Workers(ctx)
		if err != nil {
			return err
		}
		list.Workers = slices.DeleteFunc(list.Workers, func(w api.Worker) bool {
			// JSON has made U+FFFD of each byte that is not UTF-8, as this conversion does.
			return service != "" && !slices.Contains(w.Services, string([]rune(service)))
		})
		if op.json {
			return op.printJSON(list)
		}
		if len(list.Workers) == 0 {
			_, err := fmt.Fprintln(op.stderr, "No workers are known.")
			return err
		}
		return op.printWorkers(list.Workers)
	})
}

func (op operator) printWorkers(workers []api.Worker) error {
	rows := [][]string{{"WORKER", "STATE", "JOBS", "LAST SEEN", "SERVICES"}}
	held := [][]string{{}, {"WORKER", "HOLDS", "SERVICE", "ATTEMPT", "FOR", "PROGRESS"}}
	for _, w := range workers {
		state := "idle"
		if w.Resting {
			state = "resting"
		} else if len(w.Holding) > 0 {
			state = "busy"
		}
		rows = append(rows, []string{
			w.Name, state, strconv.Itoa(len(w.Holding)), briefDuration(time.Since(w.LastSeen)) + " ago", strings.Join(w.Services, ", "),
		})
		for _, job := range w.Holding {
			took := briefDuration(time.Since(job.Since))
			if job.Overdue {
				took += " (overdue)"
			}
			held = append(held, []string{w.Name, job.ID.String(), api.Exact(job.Ref), strconv.Itoa(job.Attempt), took, cmp.Or(briefReason(job.Progress), "-")})
		}
	}
	if err := printRows(op.out, rows); err != nil || len(held) == 2 {
		return err
	}
	return printRows(op.out, held)
}
