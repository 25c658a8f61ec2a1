package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func newRetryCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "retry {UUID... | FILTER...}",
		Short: "Run failed or scheduled jobs now",
		Long: `Makes failed or scheduled jobs pending. Their attempts go on counting, so a job
that has used up max_attempts gets one more.

Filters with no --state take failed and retrying jobs. --state scheduled also
starts jobs that were delayed and never tried, and says how many.

Every UUID is tried. Exit status 4 means that one was unknown, and 1 that one was
in another state.`,
		Example: `  titanic retry 0193e1a4c5d07b3e8f2a6c1d9e4b7a50
  titanic retry --state failed --service mail
  titanic retry --retrying --service mail
  titanic retry --error "connection refused" --dry-run`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	filters, dryRun := addFilterFlags(cmd, store.Failed, store.Scheduled), addDryRunFlag(cmd)
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		filter, err := filters.read(nil)
		switch filter.DryRun = *dryRun; {
		case err != nil:
			return err
		case len(args) > 0 && !filters.given() && !*dryRun:
			return op.retryNamed(ctx, args)
		case len(args) == 0 && (filter.State != "" || filter.Searches()):
			return op.changeMatching(ctx, bulkRetry, filter)
		}
		return usagef("give either UUIDs alone, or filters such as --state failed or --retrying; --service needs another beside it")
	})
}

// retryReport is what --json prints for UUIDs.
type retryReport struct {
	Count int       `json:"count"`
	Jobs  []api.Job `json:"jobs"`
}

func (op operator) retryNamed(ctx context.Context, args []string) error {
	ids, err := parseIDs(args, "retried")
	if err != nil {
		return err
	}
	retried := []api.Job{}
	var failures []error
	for _, id := range ids {
		job, err := op.Retry(ctx, id)
		if err == nil {
			retried = append(retried, job)
			continue
		}
		refusal, ok := errors.AsType[*api.Error](err)
		if !ok || refusal.Code != api.CodeUnknownJob && refusal.Code != api.CodeConflict {
			failures = append(failures, err)
			break // the others would fare no better
		}
		err = fmt.Errorf("%s: %w", id, err)
		if refusal.Code == api.CodeUnknownJob {
			err = withExit(exitUnknown, err)
		}
		failures = append(failures, err)
	}
	if op.json {
		failures = append(failures, op.printJSON(retryReport{len(retried), retried}))
	} else if len(retried) > 0 {
		rows := [][]string{jobHeadings}
		for _, job := range retried {
			rows = append(rows, jobRow(job))
		}
		failures = append(failures, printRows(op.out, rows))
	}
	return errors.Join(failures...)
}
