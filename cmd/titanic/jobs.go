package main

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/tsp"
)

func newJobsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "jobs [SERVICE]",
		Short: "List jobs",
		Long: `Lists jobs. Within one service and state, the oldest come roughly first.

After a state, "blocked" marks a job that waits for another, and "held" one whose
attempt has ended, as by a timeout, while its worker is still at it. titanic show
names that job or worker.`,
		Example: `  titanic jobs
  titanic jobs mail --state failed
  titanic jobs mail --state done --all --quiet | xargs titanic close`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeOneService,
	}
	state := addFilterFlags(cmd, store.States()...)
	limit := cmd.Flags().IntP("limit", "n", 50, "list at most this many")
	all := cmd.Flags().BoolP("all", "a", false, "list them all")
	cursor := cmd.Flags().String("cursor", "", "go on where an earlier listing stopped")
	quiet := cmd.Flags().BoolP("quiet", "q", false, "print only the UUIDs")
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		service, err := chosenService(cmd, args)
		filter := apiclient.Filter{Service: service, State: *state, Cursor: *cursor, Limit: *limit}
		switch {
		case err != nil:
			return err
		case *limit < 1 || *all && cmd.Flags().Changed("limit"):
			return usagef("give --limit a number above zero, or give --all alone")
		case *quiet && op.json:
			return usagef("give --quiet or --json, not both")
		case *all:
			filter.Limit = math.MaxInt
		}
		if op.json {
			return op.listAsJSON(ctx, filter)
		}
		return op.listAsText(ctx, filter, *quiet)
	})
}

// eachPage hands over up to filter.Limit jobs, a page at a time so that memory
// does not grow with the listing. It returns the cursor for the rest.
func (op operator) eachPage(ctx context.Context, filter apiclient.Filter, use func([]api.Job) error) (next string, err error) {
	for left := filter.Limit; left > 0; {
		filter.Limit = min(left, api.MaxPage)
		page, err := op.List(ctx, filter)
		if err == nil && len(page.Jobs) > 0 {
			err = use(page.Jobs)
		}
		if err != nil || page.Next == "" {
			return "", err
		}
		filter.Cursor, left = page.Next, left-len(page.Jobs)
	}
	return filter.Cursor, nil
}

// listAsJSON prints one api.Page, however long.
func (op operator) listAsJSON(ctx context.Context, filter apiclient.Filter) error {
	const opening = `{"jobs":[`
	before := opening
	next, err := op.eachPage(ctx, filter, func(jobs []api.Job) error {
		array, err := safeJSON(jobs)
		if err == nil {
			_, err = fmt.Fprint(op.out, before, array[1:len(array)-1])
		}
		before = ","
		return err
	})
	if err != nil {
		return err
	}
	end, err := safeJSON(api.Page{Jobs: []api.Job{}, Next: next})
	if before != opening {
		end = strings.TrimPrefix(end, opening)
	}
	if err == nil {
		_, err = fmt.Fprintln(op.out, end)
	}
	return err
}

func (op operator) listAsText(ctx context.Context, filter apiclient.Filter, quiet bool) error {
	listed := 0
	next, err := op.eachPage(ctx, filter, func(jobs []api.Job) error {
		var rows [][]string
		if listed == 0 && !quiet {
			rows = append(rows, jobHeadings)
		}
		for _, job := range jobs {
			if quiet {
				rows = append(rows, []string{job.ID.String()})
			} else {
				rows = append(rows, jobRow(job))
			}
		}
		listed += len(jobs)
		return printRows(op.out, rows)
	})
	switch {
	case next != "":
		fmt.Fprintf(op.stderr, "There are more: add --all, or go on with --cursor %s\n", terminal.Escape(next))
	case err == nil && listed == 0 && !quiet:
		fmt.Fprintln(op.stderr, "No jobs match.")
	}
	return err
}

var jobHeadings = []string{"UUID", "SERVICE", "STATE", "ATTEMPTS", "AGE", "LAST ERROR"}

func jobRow(job api.Job) []string {
	state := string(job.State)
	// The cell stays one word, so that the columns can still be counted.
	if job.Blocked {
		state += ",blocked"
	}
	if len(job.HeldBy) > 0 && job.State != tsp.StateRunning {
		state += ",held"
	}
	return []string{
		job.ID.String(), api.Exact(job.Ref), state, attemptsOf(job),
		briefDuration(time.Since(job.CreatedAt)), briefReason(job.LastError),
	}
}

// briefReason fits a table's last column.
func briefReason(text string) string {
	const width = 60
	reason := []rune(strings.TrimSpace(text))
	if len(reason) > width {
		reason = append(reason[:width-3], []rune("...")...)
	}
	return cmp.Or(string(reason), "-")
}

func attemptsOf(job api.Job) string {
	if job.MaxAttempts > 0 {
		return fmt.Sprintf("%d/%d", job.Attempts, job.MaxAttempts)
	}
	return strconv.Itoa(job.Attempts)
}
