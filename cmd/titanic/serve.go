package main

import (
	"context"
	"log/slog"
	"os"
	"runtime"

	"github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server"
)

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

const (
	// minProcs allows for the socket loop and the store's writer, which each
	// keep a processor of the Go runtime while they sit in a system call.
	minProcs = 4
	// ballastSize is never touched, so it takes no memory. It keeps a server
	// with a heap of a few megabytes from collecting garbage every 20 commits.
	ballastSize = 16 << 20
)

// tuneRuntime suits the Go runtime to a server until release is called. What
// the environment sets is left alone.
func tuneRuntime() (release func()) {
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < minProcs {
		runtime.GOMAXPROCS(minProcs)
	}
	var ballast []byte
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		ballast = make([]byte, ballastSize)
	}
	return func() { runtime.KeepAlive(ballast) }
}
