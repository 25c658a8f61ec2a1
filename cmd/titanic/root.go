package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
)

// The exit statuses, beside 0.
const (
	exitError   = 1
	exitUsage   = 2 // the arguments or settings are wrong, so trying again cannot help
	exitPending = 3
	exitUnknown = 4
	exitFailed  = 5
)

// The headings of --help, for cobra.Command.GroupID.
const (
	groupRun     = "run"
	groupJobs    = "jobs"
	groupOperate = "operate"
	groupData    = "data"
	groupSetup   = "setup"
)

// action is a command's work. ctx ends at SIGINT or SIGTERM.
type action func(ctx context.Context, settings config.Settings, log *slog.Logger, args []string) error

// withSettings gives cmd the flags of set, and has it load them and call run.
func withSettings(cmd *cobra.Command, set config.Set, run action) *cobra.Command {
	set.AddFlags(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		settings, err := set.Load(cmd.Flags())
		if _, unreadable := errors.AsType[*fs.PathError](err); unreadable {
			return err
		} else if err != nil {
			return withExit(exitUsage, err)
		}
		log := newLogger(cmd.ErrOrStderr(), settings)
		for _, warning := range settings.Warnings {
			log.Warn(warning)
		}
		return run(cmd.Context(), settings, log, args)
	}
	return cmd
}

func newLogger(out io.Writer, settings config.Settings) *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.LevelInfo}
	if settings.Verbose {
		options.Level = slog.LevelDebug
	}
	if settings.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}

// statusError is an error with its exit status.
type statusError struct {
	error
	status int
}

func (e statusError) Unwrap() error { return e.error }

// withExit has the program print err and exit with status. Other errors exit 1.
func withExit(status int, err error) error { return statusError{err, status} }

// usagef is an error in the arguments.
func usagef(format string, args ...any) error {
	return withExit(exitUsage, fmt.Errorf(format, args...))
}

// execute runs one command line and returns its exit status.
func execute(ctx context.Context, args []string) int {
	root, started := newRoot(), false
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	root.SetArgs(attachWait(root, args))
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		return 0
	}
	status, text := exitError, err.Error()
	if known, ok := errors.AsType[statusError](err); ok {
		status = known.status
	} else if _, unreadable := errors.AsType[*fs.PathError](err); !started && !unreadable { // Cobra refused the command line
		status = exitUsage
		if text = strings.ReplaceAll(strings.TrimSpace(text), "\t", "  "); cmd.HasParent() {
			text += "\nusage: " + cmd.UseLine()
		}
		text += "\nsee: " + cmd.CommandPath() + " --help"
	}
	if ctx.Err() != nil {
		text = strings.ReplaceAll(text, context.Canceled.Error(), "interrupted")
	}
	fmt.Fprintln(root.ErrOrStderr(), "titanic:", terminal.EscapeLines(text))
	return status
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "titanic",
		Short: "A disk-backed job service for ZeroMQ",
		Long: `Titanic stores jobs on disk, hands them to workers until they succeed, and keeps
the replies until you close them.

A flag beats the environment (--max-size is TITANIC_MAX_SIZE), which beats the
file that --config names.

Exit status: 0 done, 1 error, 2 usage, 3 still pending, 4 unknown UUID, 5 the job failed.`,
		Example: `  titanic serve &
  titanic worker upper -- tr a-z A-Z &
  titanic submit upper hello --wait`,
		Version:       describeBuild(),
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddGroup(
		&cobra.Group{ID: groupRun, Title: "Run:"},
		&cobra.Group{ID: groupJobs, Title: "Jobs:"},
		&cobra.Group{ID: groupOperate, Title: "Operate:"},
		&cobra.Group{ID: groupData, Title: "Data:"},
		&cobra.Group{ID: groupSetup, Title: "Set up:"},
	)
	root.Flags().Bool("version", false, "print the version") // Cobra's own would take -v
	root.SetVersionTemplate("titanic {{.Version}}\n")
	root.SetHelpCommandGroupID(groupSetup)
	root.SetCompletionCommandGroupID(groupSetup)
	root.AddCommand(
		newServeCommand(), newBrokerCommand(), newWorkerCommand(), newGuardCommand(),
		newSubmitCommand(), newFlowCommand(), newReplyCommand(), newCancelCommand(), newCloseCommand(),
		newStatusCommand(), newJobsCommand(), newFailuresCommand(), newShowCommand(), newRetryCommand(), newPauseCommand(), newResumeCommand(),
		newWorkersCommand(), newPeriodicCommand(), newGraphCommand(), newThroughputCommand(),
		newWatchCommand(), newTraceCommand(), newBenchCommand(),
		newBackupCommand(), newRestoreCommand(), newCheckCommand(), newCompactCommand(), newImportCommand(), newMigrateCommand(),
		newConfigCommand(), newKeygenCommand(), newVersionCommand(),
	)
	refuseUnknownTopics(root)
	// As in files, max_attempts is max-attempts.
	root.SetGlobalNormalizationFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ReplaceAll(name, "_", "-"))
	})
	return root
}

// refuseUnknownTopics makes an unknown help topic or shell a usage error. Cobra
// would print its help and exit 0.
func refuseUnknownTopics(root *cobra.Command) {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	for _, cmd := range root.Commands() {
		switch cmd.Name() {
		case "help":
			cmd.Example = "  titanic help submit"
			cmd.Args = func(_ *cobra.Command, args []string) error {
				_, _, err := root.Find(args)
				return err
			}
		case "completion":
			cmd.Example = "  source <(titanic completion bash)"
			cmd.RunE = func(cmd *cobra.Command, _ []string) error { return cmd.Help() }
		}
	}
}
