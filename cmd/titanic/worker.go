package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/execworker"
	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

const (
	guardCommand = "worker-guard"
	// maxCommands keeps a typing mistake from exhausting the machine's processes.
	maxCommands = 1024
	// handBackTime is how long a second signal leaves for handing jobs back.
	handBackTime = time.Second
)

func newGuardCommand() *cobra.Command {
	return &cobra.Command{Use: guardCommand, Hidden: true, Args: cobra.NoArgs,
		Run: func(cmd *cobra.Command, _ []string) { execworker.Guard(cmd.InOrStdin()) }}
}

type workerFlags struct {
	name             string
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
a retry; stderr is the reason.

A job sets TITANIC_UUID, TITANIC_ATTEMPT, TITANIC_CHECKPOINT and TITANIC_META.
Beside a broker that is not Titanic's, that needs the envelope option, and so do
cancelling and these lines, which COMMAND may write to descriptor 3:

  progress TEXT          shows TEXT with the job
  checkpoint TEXT        saves TEXT for later attempts
  sync                   is answered "ok" once the last checkpoint is on disk
  snooze DURATION        after the exit, runs the job again with no attempt spent
  retry-after DURATION   sets the delay before the retry, if COMMAND fails

When COMMAND exits, or its job is cancelled, its process group is killed. SIGTERM,
SIGINT or SIGHUP lets running commands finish; after --grace or a second signal
they are killed, and their jobs are handed back with no attempt spent.`,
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
	flags.StringVar(&f.name, "name", "", "stand as `NAME` in jobs' history (default HOST-PID)")
	flags.IntVar(&f.concurrency, "concurrency", 1, "run up to `N` commands at once")
	flags.Var(config.DurationFlag(&f.grace), "grace", "after a signal, how long running commands have to finish")
	flags.Var(config.DurationFlag(&f.timeLimit), "time-limit", "kill a command that runs longer, and ask for a retry (default none)")
	flags.IntVar(&f.cache.Entries, "cache", 0, "keep the last `N` replies in memory, for jobs that come again")
	flags.Var(config.SizeFlag(&f.cache.Bytes), "cache-bytes", "most bytes in the reply cache")
	return withSettings(cmd, config.Keys.With("broker", "dialect", "heartbeat", "max-reply-size", "send-disconnect"), f.run)
}

func (f *workerFlags) run(ctx context.Context, settings config.Settings, log *slog.Logger, args []string) error {
	if f.concurrency < 1 || f.concurrency > maxCommands {
		return usagef("--concurrency must be from 1 to %d", maxCommands)
	}
	if f.cache.Entries < 0 {
		return usagef("--cache must not be negative")
	}
	if err := leaseholder.CheckName(f.name); f.name != "" && err != nil {
		return usagef("--name: %w", err)
	}
	ctx, stop := untilHangUp(ctx)
	defer stop()
	self, err := os.Executable()
	if err != nil {
		return fmt.Errorf("cannot find this program's own file: %w", err)
	}
	runner, err := execworker.New(execworker.Config{Args: args[1:], MaxOutput: settings.MaxReplySize, TimeLimit: f.timeLimit,
		Guard: []string{self, guardCommand}, Stopping: ctx.Done(), Log: log})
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
	var forcedStatus atomic.Int64
	beforeForcedExit.Store(new(func(status int) {
		forcedStatus.Store(int64(status))
		runner.Kill()
		time.Sleep(handBackTime) // cut short by the exit that follows Run
	}))
	err = mdpworker.Run(ctx, mdpworker.Config{Service: args[0], Name: f.name, Brokers: settings.Brokers, Dialect: settings.Dialect, Concurrency: f.concurrency,
		Heartbeat: settings.Heartbeat, Grace: f.grace, Disconnect: settings.SendDisconnect, Curve: settings.CurveClient, Log: log}, handler)
	if status := forcedStatus.Load(); status != 0 {
		return withExit(int(status), errors.New("stopped by a second signal"))
	}
	return err
}

// untilHangUp also ends ctx at SIGHUP, unless nohup has that ignored. It keeps
// SIGPIPE from killing the worker, whose log's reader may have had the signal too.
func untilHangUp(ctx context.Context) (context.Context, context.CancelFunc) {
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) // commands would inherit signal.Ignore
	if signal.Ignored(syscall.SIGHUP) {
		return context.WithCancel(ctx)
	}
	return signal.NotifyContext(ctx, syscall.SIGHUP)
}
