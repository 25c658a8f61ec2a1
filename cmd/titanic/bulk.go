package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/tsp"
)

// bulkAction is what a command does to the jobs of a filter.
type bulkAction struct{ verb, doing, done string }

var (
	bulkRetry  = bulkAction{"retry", "retrying", "retried"}
	bulkCancel = bulkAction{"cancel", "cancelling", "cancelled"}
	bulkClose  = bulkAction{"close", "closing", "closed"}
)

func addDryRunFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("dry-run", false, "count the jobs of the filters, and change none")
}

// withUUIDsOrFilters has cmd change jobs by UUID over ZeroMQ, or by filters over HTTP.
// Each way loads only its own settings, so that the other's key or token need not be readable.
func withUUIDsOrFilters(cmd *cobra.Command, action bulkAction, change func(*tsp.Client, context.Context, tsp.ID) error, states ...store.State) *cobra.Command {
	filters, dryRun := addFilterFlags(cmd, states...), addDryRunFlag(cmd)
	byUUID := withClient(cmd, func(ctx context.Context, client *tsp.Client, args []string) error {
		return changeJobs(ctx, args, action.verb, action.done, func(ctx context.Context, id tsp.ID) error { return change(client, ctx, id) })
	}).RunE
	byFilter := withOperator(new(cobra.Command), func(ctx context.Context, op operator, _ []string) error {
		filter, err := filters.read(nil)
		if filter.DryRun = *dryRun; err != nil {
			return err
		}
		return op.changeMatching(ctx, action, filter)
	})
	cmd.Flags().AddFlagSet(byFilter.Flags())
	cmd.Args = func(_ *cobra.Command, args []string) error {
		switch changed := cmd.Flags().Changed; {
		case filters.given() == (len(args) > 0):
			return usagef("give either UUIDs, or filters such as --service and --state")
		case len(args) > 0 && (changed("dry-run") || changed("json") || changed("http")):
			return usagef("--dry-run, --json and --http go only with filters; UUIDs go to --broker")
		case len(args) == 0 && (changed("broker") || changed("freelance")):
			return usagef("filters work through the HTTP API; name the server with --http, not --broker or --freelance")
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			return byUUID(cmd, args)
		}
		return byFilter.RunE(cmd, args)
	}
	return cmd
}

// changeMatching follows an action's cursors to the end, and says what it did.
func (op operator) changeMatching(ctx context.Context, action bulkAction, filter apiclient.Filter) error {
	progress := terminal.NewProgress(op.stderr, action.doing, 0, terminal.Items)
	defer progress.Clear()
	var total api.Bulk
	for more := true; more; more = filter.Cursor != "" {
		step, err := op.ChangeMatching(ctx, action.verb, filter)
		if err != nil && total.Count > 0 && !filter.DryRun {
			return fmt.Errorf("after %s %s: %w", action.doing, english.Plural(total.Count, "job", ""), err)
		} else if err != nil {
			return err
		}
		total.Count, total.NeverTried, filter.Cursor = total.Count+step.Count, total.NeverTried+step.NeverTried, step.Next
		progress.Add(int64(step.Count))
	}
	progress.Clear()
	did, started := strings.ToUpper(action.done[:1])+action.done[1:], "That started"
	if filter.DryRun {
		did, started = "Would "+action.verb, "That would start"
	}
	var err error
	if op.json {
		err = op.printJSON(total)
	} else {
		_, err = fmt.Fprintf(op.out, "%s %s.\n", did, english.Plural(total.Count, "job", ""))
	}
	if total.NeverTried > 0 {
		fmt.Fprintf(op.stderr, "%s %s ahead of time. --retrying takes only jobs that have failed an attempt.\n",
			started, english.Plural(total.NeverTried, "never-tried job", ""))
	}
	return err
}
