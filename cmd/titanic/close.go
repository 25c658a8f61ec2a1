package main

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/tsp"
)

// closesAtOnce lets many closes share each of the server's commits.
const closesAtOnce = 32

func init() { register(newCloseCommand) }

func newCloseCommand() *cobra.Command {
	return withClient(&cobra.Command{
		Use:   "close UUID...",
		Short: "Forget jobs",
		Long: `Deletes jobs and their replies, in any state. A command that is already running
is not stopped, but its reply is dropped. Closing an unknown job is not an error,
so it is safe to repeat.`,
		Example: `  titanic close "$uuid"
  xargs titanic close < uuids.txt`,
		GroupID: groupJobs,
		Args:    cobra.MinimumNArgs(1),
	}, closeJobs)
}

func closeJobs(ctx context.Context, client *tsp.Client, args []string) (err error) {
	ids := make([]tsp.ID, len(args))
	for i, arg := range args {
		if ids[i], err = tsp.ParseID(arg); err != nil {
			return usagef("%w; no job was closed", err)
		}
	}
	var closed atomic.Int64
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(closesAtOnce)
	for _, id := range ids {
		group.Go(func() error {
			err := client.CloseJob(ctx, id)
			if err == nil {
				closed.Add(1)
			}
			return err
		})
	}
	if err = group.Wait(); err != nil && len(ids) > 1 {
		return fmt.Errorf("%w\n%d of %d jobs are closed for certain; it is safe to close them all again", err, closed.Load(), len(ids))
	}
	return err
}
