package main

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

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

SIGTERM or Ctrl-C finishes what is committing and exits 0. SIGHUP reloads services,
defaults, periodic jobs, quotas, tokens and allowed keys.`,
		Example: `  titanic serve
  titanic serve --broker tcp://127.0.0.1:5555 --data /var/lib/titanic
  titanic serve --postgres postgres://titanic@localhost/jobs
  titanic serve --config titanic.yaml`,
		Args:    cobra.NoArgs,
		GroupID: groupRun,
	}
	return asDaemon(cmd, config.Serve, server.Run)
}

// asDaemon has cmd run a server, which SIGHUP reloads. It tells systemd, if that
// started it, when it is ready, reloads and stops.
func asDaemon(cmd *cobra.Command, set config.Set, run func(context.Context, config.Settings, server.Options) error) *cobra.Command {
	// A SIGHUP that comes before the server is ready waits here, as the file may have been read already.
	hangups := make(chan os.Signal, 1)
	cmd.PreRun = func(*cobra.Command, []string) { signal.Notify(hangups, syscall.SIGHUP) }
	return withSettings(cmd, set, func(ctx context.Context, settings config.Settings, log *slog.Logger, _ []string) error {
		defer tuneRuntime()()
		notify := func(lines ...string) {
			if _, err := daemon.SdNotify(false, strings.Join(lines, "\n")); err != nil {
				log.Warn("cannot notify systemd", "error", err)
			}
		}
		reloaded := func(err error) {
			status := "STATUS="
			if err != nil {
				status += "The last reload failed and changed nothing; the log says why"
			}
			notify(daemon.SdNotifyReady, status)
		}
		defer context.AfterFunc(ctx, func() { notify(daemon.SdNotifyStopping) })()
		return run(ctx, settings, server.Options{
			Log: log, Version: buildVersion(), OnReady: func(server.Addresses) { notify(daemon.SdNotifyReady) },
			Reload: hangups,
			OnReload: func() func(error) {
				notify(daemon.SdNotifyReloading, daemon.SdNotifyMonotonicUsec())
				return reloaded
			},
		})
	})
}

func newBrokerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "broker",
		Short: "Run the Majordomo broker alone",
		Long: `Runs a 7/MDP broker that stores nothing. Join Titanic to it with
titanic serve --broker.

It serves health checks and metrics only if --http is set, which leaves the
default port to titanic serve on the same machine.

SIGHUP reloads the token and the allowed keys.`,
		Example: `  titanic broker
  titanic broker --bind tcp://127.0.0.1:6000 --http 127.0.0.1:5581`,
		Args:    cobra.NoArgs,
		GroupID: groupRun,
	}
	asDaemon(cmd, config.Broker, server.RunBroker)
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
