package main

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server"
)

func init() { register(newBrokerCommand) }

func newBrokerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "broker",
		Short: "Run the Majordomo broker alone",
		Long: `Runs a 7/MDP broker that stores nothing. Join Titanic to it with
titanic serve --broker.

It serves health checks and metrics only if --http is set, which leaves the
default port to titanic serve on the same machine.`,
		Example: `  titanic broker
  titanic broker --bind tcp://127.0.0.1:6000 --http 127.0.0.1:5581`,
		Args:    cobra.NoArgs,
		GroupID: groupRun,
	}
	withSettings(cmd, config.Broker, func(ctx context.Context, settings config.Settings, log *slog.Logger, _ []string) error {
		if settings.Source("http") == config.FromDefault {
			settings.HTTP = ""
		}
		return runDaemon(ctx, server.RunBroker, settings, log)
	})
	http := cmd.Flags().Lookup("http")
	http.Usage, http.DefValue = "serve health checks and metrics at this address", ""
	return cmd
}
