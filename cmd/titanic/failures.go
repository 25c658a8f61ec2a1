package main

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

// maxReasons bounds the memory of a count in which every job has a reason of its own.
const maxReasons = 100_000

func newFailuresCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "failures [SERVICE]",
		Short: "Count failed jobs by reason",
		Long: `Groups failed jobs by their last error, the largest group first. With --retrying
it groups the jobs that wait for another attempt. A "#" stands for a number or an ID.

Give a group's REASON to --reason of titanic jobs, retry, cancel or close, with
the same filters and its --state or --retrying, to act on just those jobs.`,
		Example: `  titanic failures
  titanic failures mail --retrying
  titanic retry --state failed --reason 5d41402abc4b`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeOneService,
	}
	filters := addFilterFlags(cmd, store.States()...)
	limit := cmd.Flags().IntP("limit", "n", 20, "show at most this many reasons")
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		filter, err := filters.read(args)
		if err != nil {
			return err
		} else if *limit < 1 {
			return usagef("give --limit a number above zero")
		}
		reasons, others, err := op.countFailures(ctx, filter)
		if err != nil {
			return err
		}
		for ; len(reasons) > *limit; reasons = reasons[:len(reasons)-1] {
			others += reasons[len(reasons)-1].Count
		}
		if op.json {
			err = op.printJSON(api.Failures{Reasons: reasons})
		} else {
			err = op.printReasons(reasons)
		}
		if others > 0 {
			fmt.Fprintf(op.stderr, "Other reasons have %s: raise --limit, or narrow it down with --error.\n", english.Plural(others, "job", ""))
		}
		return err
	})
}

// countFailures follows the cursors. others is the jobs whose reasons did not fit.
func (op operator) countFailures(ctx context.Context, filter apiclient.Filter) (reasons []api.Reason, others int, _ error) {
	reasons = []api.Reason{}
	index := map[string]int{}
	for more := true; more; more = filter.Cursor != "" {
		step, err := op.Failures(ctx, filter)
		if err != nil {
			return nil, 0, err
		}
		for _, reason := range step.Reasons {
			switch i, known := index[reason.ID]; {
			case known:
				reasons[i].Add(reason)
			case len(reasons) < maxReasons:
				index[reason.ID], reasons = len(reasons), append(reasons, reason)
			default:
				others += reason.Count
			}
		}
		filter.Cursor = step.Next
	}
	slices.SortFunc(reasons, api.LargestFirst)
	return reasons, others, nil
}

func (op operator) printReasons(reasons []api.Reason) error {
	if len(reasons) == 0 {
		fmt.Fprintln(op.stderr, "No jobs match.")
		return nil
	}
	rows := [][]string{{"REASON", "JOBS", "LATEST", "EXAMPLE", "ERROR"}}
	for _, r := range reasons {
		latest := "-"
		if !r.Latest.IsZero() {
			latest = briefDuration(time.Since(r.Latest))
		}
		rows = append(rows, []string{r.ID, strconv.Itoa(r.Count), latest, r.Example.String(), brief(r.Pattern, 100)})
	}
	return printRows(op.out, rows)
}
