package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/wire/api"
)

func newStatusCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "status [SERVICE]",
		Short: "Show each service's jobs and workers, and why any is stuck or held back",
		Example: `  titanic status
  titanic status mail --watch
  titanic status --json | jq '.services[] | select(.stuck)'`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeOneService,
	}
	watch := cmd.Flags().BoolP("watch", "w", false, "show it again and again, until interrupted; with --json, one line each time")
	interval := new(2 * time.Second)
	cmd.Flags().Var(config.DurationFlag(interval), "interval", "time between showings with --watch")
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		service, err := chosenService(cmd, args)
		switch {
		case err != nil:
			return err
		case *interval <= 0:
			return usagef("--interval must be above zero, such as 2s")
		case *watch:
			return op.watchStatus(ctx, service, *interval)
		}
		return op.showStatus(ctx, service)
	})
}

// watchStatus gives up if the first call fails, and goes on after later failures.
func (op operator) watchStatus(ctx context.Context, service string, interval time.Duration) error {
	for first := true; ; first = false {
		var page bytes.Buffer
		buffered := op
		buffered.out = &page
		err := buffered.showStatus(ctx, service)
		switch {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // an interrupt is how a watch ends
		case err != nil && first:
			return err
		}
		if _, err := io.WriteString(op.out, op.asScreen(page.String(), first || err != nil)); err != nil {
			return err
		}
		if err != nil {
			fmt.Fprintln(op.stderr, "titanic:", terminal.Escape(err.Error()))
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(interval):
		}
	}
}

// asScreen makes a page replace the last on a terminal, and follow it elsewhere.
func (op operator) asScreen(page string, noGap bool) string {
	const clearScreen = "\x1b[H\x1b[2J"
	file, _ := op.out.(*os.File)
	switch onTerminal := file != nil && terminal.IsTerminal(file); {
	case op.json, !onTerminal && noGap:
		return page
	case !onTerminal:
		return "\n" + page
	}
	lines := strings.SplitAfter(page, "\n")
	if _, height, err := term.GetSize(int(file.Fd())); err == nil && height > 2 && len(lines) > height {
		page = strings.Join(lines[:height-2], "") + "... (more than fits; name a service, or leave out --watch)\n"
	}
	return clearScreen + page
}

func (op operator) showStatus(ctx context.Context, service string) error {
	status, err := op.Status(ctx, service)
	if err != nil {
		return err
	}
	if op.json {
		return op.printJSON(status)
	}
	if err := printRows(op.out, serverRows(status)); err != nil {
		return err
	}
	fmt.Fprintln(op.out)
	if len(status.Services) == 0 {
		_, err := fmt.Fprintln(op.out, "No service has jobs or workers.")
		return err
	}
	rows := [][]string{{"SERVICE", "WORKERS", "SCHEDULED", "PENDING", "RUNNING", "DONE", "FAILED", "OLDEST", "DONE/S", "STUCK"}}
	reasons := [][]string{{}}
	for _, s := range status.Services {
		rows = append(rows, serviceRow(s))
		if s.Stuck != nil {
			reasons = append(reasons, []string{api.Exact(s.Ref) + ":", s.Stuck.Message})
		}
		if s.HeldBack != nil {
			reasons = append(reasons, []string{api.Exact(s.Ref) + ":", s.HeldBack.Message})
		}
		if s.Held > 0 {
			reasons = append(reasons, []string{api.Exact(s.Ref) + ":", "Workers still hold " + english.Plural(s.Held, "attempt", "") + " that timed out or were told to stop."})
		}
	}
	if err := printRows(op.out, rows); err != nil || len(reasons) == 1 {
		return err
	}
	return printRows(op.out, reasons)
}

func serverRows(status api.Status) [][]string {
	readiness := "ready"
	if len(status.Problems) > 0 {
		readiness = "NOT READY: " + strings.Join(status.Problems, "; ")
	}
	rows := [][]string{{"Server", readiness + " (version " + status.Version + ")"}}
	for _, broker := range status.Brokers {
		state := " is AWAY"
		if broker.Reached {
			state = " is reached"
		}
		rows = append(rows, []string{"Broker", broker.Endpoint + state})
	}
	if status.Star != "" {
		rows = append(rows, []string{"Binary Star", status.Star})
	}
	return append(rows, []string{"Disk", fmt.Sprintf("%s, of which %s is free for new jobs",
		humanize.IBytes(uint64(status.Disk.Allocated)), humanize.IBytes(uint64(status.Disk.Reusable)))})
}

func serviceRow(s api.Service) []string {
	workers, oldest, stuck := s.Workers.Presence, "-", ""
	if s.Workers.Count != nil {
		workers = strconv.Itoa(*s.Workers.Count)
	}
	if s.Counts.Pending > 0 {
		oldest = briefDuration(time.Duration(s.OldestSeconds * float64(time.Second)))
	}
	if why := cmp.Or(s.Stuck, s.HeldBack); why != nil {
		stuck = why.Reason
	}
	row := []string{api.Exact(s.Ref), workers}
	for _, count := range []int64{s.Counts.Scheduled, s.Counts.Pending, s.Counts.Running, s.Counts.Done, s.Counts.Failed} {
		row = append(row, strconv.FormatInt(count, 10))
	}
	return append(row, oldest, strconv.FormatFloat(s.Rate, 'f', 1, 64), cmp.Or(stuck, "-"))
}
