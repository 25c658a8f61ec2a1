package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync/atomic"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/tsp"
)

// withClient is withSettings for a command that talks to Titanic over ZeroMQ.
func withClient(cmd *cobra.Command, run func(ctx context.Context, client *tsp.Client, args []string) error) *cobra.Command {
	return withSettings(cmd, config.Client, func(ctx context.Context, settings config.Settings, log *slog.Logger, args []string) error {
		options := tsp.Config{Servers: settings.Freelance, Dialect: settings.Dialect, Curve: settings.CurveClient, Log: log}
		if len(options.Servers) == 0 {
			options.Brokers = settings.Brokers
		}
		client, err := tsp.NewClient(options)
		if err != nil {
			return err
		}
		defer func() { _ = client.Close() }() // every answer is in by then
		return run(ctx, client, args)
	})
}

// changesAtOnce lets many closes or cancels share each of the server's commits.
const changesAtOnce = 32

func newCloseCommand() *cobra.Command {
	return withUUIDsOrFilters(&cobra.Command{
		Use:        "close {UUID... | FILTER...}",
		Short:      "Forget jobs",
		SuggestFor: []string{"delete", "remove", "rm"},
		Long: `Deletes jobs and their replies, in any state. A command that is already running
is not stopped, as it is by titanic cancel, but its reply is dropped. Closing an
unknown job is not an error, so it is safe to repeat.

Filters go through the HTTP API; --dry-run counts their jobs first.`,
		Example: `  titanic close "$uuid"
  xargs titanic close < uuids.txt
  titanic close --service mail --state done`,
		GroupID: groupJobs,
	}, bulkClose, (*tsp.Client).CloseJob, store.States()...)
}

func newCancelCommand() *cobra.Command {
	return withUUIDsOrFilters(&cobra.Command{
		Use:   "cancel {UUID... | FILTER...}",
		Short: "Fail jobs that have not ended, and stop their workers",
		Long: `Fails jobs, with a reason that starts with "cancelled". A worker that has one is
told to stop if it can be, and its reply is dropped. A job that has ended is left
as it is, so it is safe to repeat. Only titanic retry runs a cancelled job again.

Every UUID is tried. Exit status 4 means that one was unknown. Filters go through
the HTTP API; --dry-run counts their jobs first.`,
		Example: `  titanic cancel "$uuid"
  titanic cancel --service mail --group tenant-7`,
		GroupID: groupJobs,
	}, bulkCancel, (*tsp.Client).Cancel, store.Scheduled, store.Pending, store.Running)
}

// parseIDs refuses all the arguments if one is no UUID. verb is what is then done to no job.
func parseIDs(args []string, verb string) (ids []tsp.ID, err error) {
	ids = make([]tsp.ID, len(args))
	for i, arg := range args {
		if ids[i], err = tsp.ParseID(arg); err != nil {
			return nil, usagef("%w; no job was %s", err, verb)
		}
	}
	return ids, nil
}

// changeJobs applies a change that is safe to repeat. It goes on past unknown jobs.
func changeJobs(ctx context.Context, args []string, verb, participle string, change func(context.Context, tsp.ID) error) error {
	ids, err := parseIDs(args, participle)
	if err != nil {
		return err
	}
	var changed atomic.Int64
	unknown := make([]error, len(ids))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(changesAtOnce)
	for i, id := range ids {
		group.Go(func() error {
			err := change(ctx, id)
			if errors.Is(err, tsp.ErrUnknown) {
				unknown[i], err = jobError(id, err), nil
			} else if err == nil {
				changed.Add(1)
			}
			return err
		})
	}
	if err = group.Wait(); err != nil && len(ids) > 1 {
		return fmt.Errorf("%w\n%d of %d jobs are %s for certain; it is safe to %s them all again", err, changed.Load(), len(ids), participle, verb)
	}
	return cmp.Or(err, errors.Join(unknown...))
}

func newReplyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:        "reply UUID...",
		Short:      "Print jobs' replies",
		SuggestFor: []string{"wait", "result", "get"},
		Long: `Writes the reply's bytes to stdout, unchanged. Several frames get a newline
between them. The job stays until you close it.

Several replies come in the order given, each ending in a newline. A job that has
none gives an empty line and a message, and the first such sets the exit status.

Exit status: 0 done, 3 still pending, 4 unknown UUID, 5 the job failed.`,
		Example: `  titanic reply "$uuid"
  titanic reply "$uuid" --wait 30s > thumbnail.png
  xargs titanic reply --lines --wait 1h < uuids.txt`,
		GroupID: groupJobs,
		Args:    cobra.MinimumNArgs(1),
	}
	var wait waitFlag
	wait.addTo(cmd, "wait for the outcome: --wait 30s, or --wait alone for no limit")
	lines := cmd.Flags().Bool("lines", false, "print even a single reply as one of several")
	return withClient(cmd, func(ctx context.Context, client *tsp.Client, args []string) error {
		ids, err := parseIDs(args, "read")
		if err != nil {
			return err
		}
		waiting, stop := wait.start(ctx)
		defer stop()
		write, several := writeReply, len(ids) > 1 || *lines
		if several {
			write = writeReplyLine
		}
		var missing []error
		for _, id := range ids {
			// However short the wait, the server gets the time to answer once.
			reply, err := client.Reply(ctx, id)
			if errors.Is(err, tsp.ErrPending) && waiting.Err() == nil {
				reply, err = awaitReply(waiting, client, id)
			} else {
				err = jobError(id, err)
			}
			if _, ofTheJob := errors.AsType[statusError](err); ofTheJob && several {
				missing, err = append(missing, err), nil
			}
			if err == nil {
				err = write(cmd.OutOrStdout(), reply)
			}
			if err != nil {
				return errors.Join(append(missing, err)...)
			}
		}
		return errors.Join(missing...)
	})
}

func writeReply(out io.Writer, reply [][]byte) error {
	_, err := out.Write(bytes.Join(reply, []byte("\n")))
	return err
}

// writeReplyLine is writeReply for one of several replies: it ends in a newline.
func writeReplyLine(out io.Writer, reply [][]byte) error {
	_, err := fmt.Fprintf(out, "%s\n", bytes.TrimSuffix(bytes.Join(reply, []byte("\n")), []byte("\n")))
	return err
}
