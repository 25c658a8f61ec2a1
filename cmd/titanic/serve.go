package main

import (
	"context"
	"log/slog"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server"
)

func init() { register(newServeCommand) }

func newServeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve",
		Short: "Store and dispatch jobs",
		Long: `Runs Titanic with a built-in Majordomo broker, or with --broker beside existing
ones. Brokers, workers and clients may start in any order.

SIGTERM or Ctrl-C finishes what is committing and exits 0.`,
		Example: `  titanic serve
  titanic serve --broker tcp://127.0.0.1:5555 --data /var/lib/titanic
  titanic serve --postgres postgres://titanic@localhost/jobs
  titanic serve --config titanic.yaml`,
		Args:    cobra.NoArgs,
		GroupID: groupRun,
	}
	return withSettings(cmd, config.Serve, func(ctx context.Context, settings config.Settings, log *slog.Logger, _ []string) error {
		return runDaemon(ctx, server.Run, settings, log)
	})
}

// runDaemon runs a server, and tells systemd, if that started it, when it is
// ready and when it stops.
func runDaemon(ctx context.Context, run func(context.Context, config.Settings, server.Options) error,
	settings config.Settings, log *slog.Logger,
) error {
	defer tuneRuntime()()
	notify := func(state string) {
		if _, err := daemon.SdNotify(false, state); err != nil {
			log.Warn("cannot notify systemd", "error", err)
		}
	}
	defer context.AfterFunc(ctx, func() { notify(daemon.SdNotifyStopping) })()
	return run(ctx, settings, server.Options{
		Log: log, Version: buildVersion(), OnReady: func(server.Addresses) { notify(daemon.SdNotifyReady) },
	})
}
