package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/execworker"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

const (
	guardCommand = "worker-guard"
	// maxCommands keeps a typing mistake from exhausting the machine's processes.
	maxCommands = 1024
)

func newGuardCommand() *cobra.Command {
	return &cobra.Command{Use: guardCommand, Hidden: true, Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { execworker.Guard(cmd.InOrStdin()) }}
}

type workerFlags struct {
	concurrency      int
	grace, timeLimit time.Duration
	cache            mdpworker.CacheLimits
}

func newWorkerCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "worker SERVICE [flags] -- COMMAND [ARGUMENT...]",
		Short: "Run a command for each job of a service",
		Long: `Runs COMMAND, with no shell, for each request. The request's frames are its
stdin, one after the other, and its stdout is the reply.

Exit status 0 stores the reply, 65 fails the job for good, and any other asks for
a retry; the end of stderr is the reason. A job with the envelope option also
sets TITANIC_UUID and TITANIC_ATTEMPT.

When COMMAND exits, what is left of its process group is killed. SIGTERM or
SIGINT lets running commands finish; a second signal kills them.`,
		Example: `  titanic worker upper -- tr a-z A-Z
  titanic worker thumbnail --concurrency 4 --time-limit 1m -- convert - -resize 200x200 png:-
  titanic worker count -- sh -c 'grep -c error || true'`,
		GroupID: groupRun,
		Args: func(cmd *cobra.Command, args []string) error {
			if dash := cmd.ArgsLenAtDash(); dash != 1 || len(args) < 2 {
				return errors.New("give one service, then --, then the command")
			}
			return tsp.CheckService(args[0])
		},
	}
	f := workerFlags{grace: 30 * time.Second, cache: mdpworker.CacheLimits{Bytes: 64 << 20}}
	flags := cmd.Flags()
	flags.IntVar(&f.concurrency, "concurrency", 1, "run up to `N` commands at once")
	flags.Var(config.DurationFlag(&f.grace), "grace", "after a signal, how long running commands have to finish")
	flags.Var(config.DurationFlag(&f.timeLimit), "time-limit", "kill a command that runs longer, and ask for a retry (default none)")
	flags.IntVar(&f.cache.Entries, "cache", 0, "keep the last `N` replies in memory, for jobs that come again; needs the envelope option")
	flags.Var(config.SizeFlag(&f.cache.Bytes), "cache-bytes", "most bytes in the reply cache")
	return withSettings(cmd, config.Keys.With("broker", "heartbeat", "max-reply-size", "send-disconnect"), f.run)
}

func (f *workerFlags) run(ctx context.Context, settings config.Settings, log *slog.Logger, args []string) error {
	if f.concurrency < 1 || f.concurrency > maxCommands {
		return usagef("--concurrency must be from 1 to %d", maxCommands)
	}
	if f.cache.Entries < 0 {
		return usagef("--cache must not be negative")
	}
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("cannot find this program's own file: %w", err)
	}
	runner, err := execworker.New(execworker.Config{Args: args[1:], MaxOutput: settings.MaxReplySize, TimeLimit: f.timeLimit,
		Guard: []string{self, guardCommand}, Log: log})
	if err != nil {
		return err
	}
	defer runner.Close()
	handler := mdpworker.Handler(runner.Handle)
	if f.cache.Entries > 0 {
		handler = mdpworker.Idempotent(handler, f.cache)
	}
	defer context.AfterFunc(ctx, func() {
		log.Info("stopping once the running commands finish; a second signal kills them", "grace", f.grace)
	})()
	return mdpworker.Run(ctx, mdpworker.Config{Service: args[0], Brokers: settings.Brokers, Concurrency: f.concurrency,
		Heartbeat: settings.Heartbeat, Grace: f.grace, Disconnect: settings.SendDisconnect, Curve: settings.CurveClient, Log: log}, handler)
}
