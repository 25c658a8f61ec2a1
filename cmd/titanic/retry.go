package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func newRetryCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "retry {UUID... | --state STATE [--service SERVICE]}",
		Short: "Run failed or scheduled jobs now",
		Long: `Makes failed or scheduled jobs pending. Their attempts go on counting, so a job
that has used up max_attempts gets one more.

Every UUID is tried. Exit status 4 means that one was unknown, and 1 that one was
in another state.`,
		Example: `  titanic retry 0193e1a4c5d07b3e8f2a6c1d9e4b7a50
  titanic retry --state failed --service mail
  titanic retry --state scheduled`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	state := addFilterFlags(cmd, store.Failed, store.Scheduled)
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		service, err := chosenService(cmd, nil)
		switch {
		case err != nil:
			return err
		case len(args) > 0 && service == "" && *state == "":
			return op.retryNamed(ctx, args)
		case len(args) == 0 && *state != "":
			return op.retryMatching(ctx, apiclient.Filter{Service: service, State: *state})
		}
		return usagef("give either UUIDs, or --state failed or --state scheduled with an optional --service")
	})
}

// retryReport is what --json prints.
type retryReport struct {
	Count int       `json:"count"`
	Jobs  []api.Job `json:"jobs,omitzero"` // if they were named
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

func (op operator) retryMatching(ctx context.Context, filter apiclient.Filter) error {
	progress := terminal.NewProgress(op.stderr, "retrying", 0, terminal.Items)
	defer progress.Clear()
	var report retryReport
	for more := true; more; more = filter.Cursor != "" {
		step, err := op.RetryMatching(ctx, filter)
		if err != nil && report.Count > 0 {
			return fmt.Errorf("after retrying %s: %w", english.Plural(report.Count, "job", ""), err)
		} else if err != nil {
			return err
		}
		report.Count, filter.Cursor = report.Count+step.Count, step.Next
		progress.Add(int64(step.Count))
	}
	progress.Clear()
	if op.json {
		return op.printJSON(report)
	}
	_, err := fmt.Fprintf(op.out, "Retried %s.\n", english.Plural(report.Count, "job", ""))
	return err
}
