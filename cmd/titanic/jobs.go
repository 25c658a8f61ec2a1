package main

import (
	"cmp"
	"context"
	"errors"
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
		Use:        "jobs [SERVICE]",
		Short:      "List jobs",
		SuggestFor: []string{"list", "ls", "search", "find"},
		Long: `Lists jobs: the failed, latest first, then the running, the scheduled by due time,
the pending and the done. With --json or --quiet and no filter but a service and a
state, the order is that of the queues, roughly oldest first; --order chooses.

WHEN is the time since a job ended or started, or after a "+" until it is due.

After a state, "blocked" marks a job that waits for another, and "held" one whose
attempt has ended, as by a timeout, while its worker is still at it. titanic show
names that job or worker.`,
		Example: `  titanic jobs
  titanic jobs mail --state failed
  titanic jobs --key order-17
  titanic jobs --meta user=ann --error timeout
  titanic jobs mail --state done --all --quiet | xargs titanic reply`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeOneService,
	}
	filters := addFilterFlags(cmd, store.States()...)
	order := cmd.Flags().String("order", "", "time, or queue for roughly oldest first")
	limit := cmd.Flags().IntP("limit", "n", 50, "list at most this many")
	all := cmd.Flags().BoolP("all", "a", false, "list them all")
	cursor := cmd.Flags().String("cursor", "", "go on where an earlier listing stopped")
	quiet := cmd.Flags().BoolP("quiet", "q", false, "print only the UUIDs")
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		filter, err := filters.read(args)
		if filter.Order, filter.Cursor, filter.Limit = *order, *cursor, *limit; *order == "" && !op.json && !*quiet {
			filter.Order = api.OrderTime
		}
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
		if refusal, ok := errors.AsType[*api.Error](err); ok && strings.HasPrefix(refusal.Message, `unknown parameter "order"`) {
			filter.Order = "" // An older server has only one.
			continue
		}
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

var jobHeadings = []string{"UUID", "SERVICE", "STATE", "ATTEMPTS", "AGE", "WHEN", "KEY", "GROUP", "BODY", "LAST ERROR"}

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
		briefDuration(time.Since(job.CreatedAt)), whenOf(job),
		brief(usersKey(job.Key), 24), brief(job.Group, 16), briefBody(job.Body), briefReason(job.LastError),
	}
}

// usersKey leaves out a key of the form that clients make for their own retries: a version 7 UUID with no dashes.
func usersKey(key string) string {
	if id, err := tsp.ParseID(key); err == nil && id.String() == key && id[6]>>4 == 7 {
		return ""
	}
	return key
}

func whenOf(job api.Job) string {
	switch {
	case !job.FinishedAt.IsZero():
		return briefDuration(time.Since(job.FinishedAt))
	case job.State == tsp.StateRunning:
		return briefDuration(time.Since(job.StartedAt))
	case job.State == tsp.StateScheduled && !job.Blocked:
		return "+" + briefDuration(time.Until(job.RunAt))
	}
	return "-"
}

func briefBody(body []api.Frame) string {
	var parts []string
	for _, frame := range body {
		if frame.Text != nil {
			parts = append(parts, strings.Fields(*frame.Text)...)
		} else {
			parts = append(parts, fmt.Sprintf("(%d bytes)", frame.Size))
		}
	}
	return brief(strings.Join(parts, " "), 32)
}

// briefReason fits a table's last column.
func briefReason(text string) string { return brief(text, 60) }

// brief cuts a text to a number of characters, and gives "-" for none.
func brief(text string, width int) string {
	runes := []rune(strings.TrimSpace(text))
	if len(runes) > width {
		runes = append(runes[:width-3], []rune("...")...)
	}
	return cmp.Or(string(runes), "-")
}

func attemptsOf(job api.Job) string {
	if job.MaxAttempts > 0 {
		return fmt.Sprintf("%d/%d", job.Attempts, job.MaxAttempts)
	}
	return strconv.Itoa(job.Attempts)
}
