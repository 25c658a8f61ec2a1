package main

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/tsp"
)

// withClient is withSettings for a command that talks to Titanic over ZeroMQ.
func withClient(cmd *cobra.Command, run func(ctx context.Context, client *tsp.Client, args []string) error) *cobra.Command {
	return withSettings(cmd, config.Client, func(ctx context.Context, settings config.Settings, log *slog.Logger, args []string) error {
		options := tsp.Config{Servers: settings.Freelance, Curve: settings.CurveClient, Log: log}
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
