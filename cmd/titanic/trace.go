package main

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/broker/trace"
	"github.com/titanic/titanic/internal/config"
)

func newTraceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace",
		Short: "Show the broker's live MDP traffic",
		Long: `Prints a line for each message that the broker receives (<-) or sends (->), with
the start of its body. The broker must run with --trace. With CurveZMQ, tracing
takes an operator's key.`,
		Example: `  titanic serve --trace tcp://127.0.0.1:5570 &
  titanic trace --trace tcp://127.0.0.1:5570 --no-heartbeats`,
		GroupID: groupOperate,
		Args:    cobra.NoArgs,
	}
	noHeartbeats := cmd.Flags().Bool("no-heartbeats", false, "leave out heartbeats")
	return withSettings(cmd, config.Keys.With("trace"), func(ctx context.Context, s config.Settings, log *slog.Logger, _ []string) error {
		if s.Trace == "" {
			return usagef("no endpoint to trace; start the broker with --trace ENDPOINT, and give the same flag here")
		}
		return trace.Follower{
			Endpoint: s.Trace, Curve: s.CurveClient, Timeout: 5 * time.Second, Log: log,
			OnRecord: func(r trace.Record, missed uint64) error {
				if missed > 0 {
					log.Warn("missed messages, as the output is slower than the broker", "count", missed)
				}
				if *noHeartbeats && r.IsHeartbeat() {
					return nil
				}
				_, err := fmt.Fprintln(cmd.OutOrStdout(), r)
				return err
			},
		}.Run(ctx)
	})
}
