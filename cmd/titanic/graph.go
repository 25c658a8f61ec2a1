package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/tsp"
)

// shownFailures is how many failed jobs are named under a step of many.
const shownFailures = 5

func newGraphCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "graph UUID",
		Short: "Show the flow that a job belongs to",
		Long: `Shows up to 250 jobs that come before or after a job, directly or not, as numbered
steps. Many jobs of one service and depth make one step, under which the first few
that failed are named. The job that you gave is marked with *.`,
		Example:           "  titanic graph 0193e1a4c5d07b3e8f2a6c1d9e4b7a50",
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	all := cmd.Flags().Bool("all", false, "name each job of a step of many")
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		id, err := tsp.ParseID(args[0])
		if err != nil {
			return withExit(exitUsage, err)
		}
		graph, err := op.Graph(ctx, id)
		if err != nil {
			return err
		}
		if op.json {
			return op.printJSON(graph)
		}
		rows := [][]string{{"STEP", "AFTER", "SERVICE", "JOB", "STATE"}}
		for i, step := range graph.Steps {
			rows = append(rows, stepRows(i, step, id, *all)...)
		}
		if err := printRows(op.out, rows); err != nil || !graph.Truncated {
			return err
		}
		_, err = fmt.Fprintln(op.stderr, "The flow has more jobs than these. Name another job to see those near it.")
		return err
	})
}

func stepRows(index int, step api.Step, marked tsp.ID, all bool) [][]string {
	var after []string
	for _, earlier := range step.After {
		after = append(after, strconv.Itoa(earlier+1))
	}
	head := []string{strconv.Itoa(index + 1), cmp.Or(strings.Join(after, ","), "-")}
	if len(step.Jobs) == 1 {
		return [][]string{append(head, graphJobCells(step.Jobs[0], marked)...)}
	}
	rows := [][]string{append(head, stepCells(step.Jobs)...)}
	for _, job := range step.Jobs {
		if all || job.ID == marked || job.State == string(store.Failed) && len(rows) <= shownFailures {
			rows = append(rows, append([]string{"", ""}, graphJobCells(job, marked)...))
		}
	}
	return rows
}

// stepCells sums up the jobs of a step of many.
func stepCells(jobs []api.GraphJob) []string {
	services, counts := map[string]bool{}, map[string]int{}
	for _, job := range jobs {
		services[job.Ref] = true
		counts[job.State]++
	}
	service := cmp.Or(api.Exact(jobs[0].Ref), "-")
	if len(services) > 1 {
		service = english.Plural(len(services), "service", "")
	}
	var states []string
	for _, state := range slices.Concat(store.States(), []store.State{api.StateClosed}) {
		if n := counts[string(state)]; n > 0 {
			states = append(states, fmt.Sprintf("%d %s", n, state))
		}
	}
	return []string{service, english.Plural(len(jobs), "job", ""), strings.Join(states, ", ")}
}

func graphJobCells(job api.GraphJob, marked tsp.ID) []string {
	id, state := job.ID.String(), job.State
	if job.ID == marked {
		id += " *"
	}
	switch {
	case job.State == string(store.Scheduled) && job.Awaited > 0:
		state += fmt.Sprintf(", waits for %d of %d", job.Awaited, job.Parents)
	case job.State != string(store.Done) && job.LastError != "":
		state += ": " + briefReason(job.LastError)
	}
	return []string{cmp.Or(api.Exact(job.Ref), "-"), id, state}
}
