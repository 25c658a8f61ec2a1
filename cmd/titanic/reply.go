package main

import (
	"bytes"
	"context"
	"errors"
	"io"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/tsp"
)

func init() { register(newReplyCommand) }

func newReplyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "reply UUID",
		Short: "Print a job's reply",
		Long: `Writes the reply's bytes to stdout, unchanged. Several frames get a newline
between them. The job stays until you close it.

Exit status: 0 done, 3 still pending, 4 unknown UUID, 5 the job failed.`,
		Example: `  titanic reply "$uuid"
  titanic reply "$uuid" --wait 30s > thumbnail.png`,
		GroupID: groupJobs,
		Args:    cobra.ExactArgs(1),
	}
	var wait waitFlag
	wait.addTo(cmd, "wait for the outcome: --wait 30s, or --wait alone for no limit")
	return withClient(cmd, func(ctx context.Context, client *tsp.Client, args []string) error {
		id, err := tsp.ParseID(args[0])
		if err != nil {
			return withExit(exitUsage, err)
		}
		waiting, stop := wait.start(ctx)
		defer stop()
		// However short the wait, the server gets the time to answer once.
		reply, err := client.Reply(ctx, id)
		if errors.Is(err, tsp.ErrPending) && waiting.Err() == nil {
			reply, err = awaitReply(waiting, client, id)
		} else {
			err = jobError(id, err)
		}
		if err != nil {
			return err
		}
		return writeReply(cmd.OutOrStdout(), reply)
	})
}

func writeReply(out io.Writer, reply [][]byte) error {
	_, err := out.Write(bytes.Join(reply, []byte("\n")))
	return err
}
