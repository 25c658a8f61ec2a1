package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/store"
)

// dataTool is the work of a command on the bbolt file. It returns what it found
// and a line to print if it succeeds.
type dataTool func(ctx context.Context, dir string, args []string, progress store.Progress) (store.Report, string, error)

// withDataTool has cmd run a tool with a progress bar, and list the damage it met.
func withDataTool(cmd *cobra.Command, tool dataTool) *cobra.Command {
	cmd.GroupID = groupData
	return withSettings(cmd, config.Storage, func(ctx context.Context, s config.Settings, _ *slog.Logger, args []string) error {
		if s.Postgres != "" && s.Source("data") != config.FromFlag {
			return usagef("%s works on a data directory, but the settings name PostgreSQL; use its own tools, such as pg_dump, or give --data", cmd.Name())
		}
		progress, clearBar := stageProgress(cmd.ErrOrStderr(), terminal.Bytes)
		report, summary, err := tool(ctx, s.Data, args, progress)
		clearBar()
		for _, problem := range report.Problems {
			fmt.Fprintln(cmd.ErrOrStderr(), terminal.Escape(problem))
		}
		if more := report.Faults - int64(len(report.Problems)); more > 0 {
			fmt.Fprintf(cmd.ErrOrStderr(), "and %s more\n", humanize.Comma(more))
		}
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), terminal.Escape(summary))
		}
		return err
	})
}

// stageProgress draws a bar for each stage of a store's work. Checking always counts items.
func stageProgress(out io.Writer, unit terminal.Unit) (progress store.Progress, clearBar func()) {
	bar, shown := new(terminal.Progress), ""
	return func(stage string, done, total int64) {
		if stage != shown {
			bar.Clear()
			stageUnit := unit
			if stage == store.StageChecking {
				stageUnit = terminal.Items
			}
			bar, shown = terminal.NewProgress(out, stage, total, stageUnit), stage
		}
		bar.Set(done, total)
	}, func() { bar.Clear() }
}

// describeData gives a file's jobs and size.
func describeData(report store.Report) string {
	return fmt.Sprintf("%s %s, %s", humanize.Comma(report.Jobs), english.PluralWord(int(report.Jobs), "job", ""), humanize.IBytes(uint64(report.Size)))
}

func newBackupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup FILE",
		Short: "Copy the data to a file, also while serving",
		Long: `Copy the data directory's jobs, as of one moment, to FILE, and check the copy.

A running server goes on serving. Run this on its machine, as its user or as
root. FILE appears only once it is whole, so it is safe to interrupt.`,
		Example: `  titanic backup --data /var/lib/titanic titanic-$(date +%F).db`,
		Args:    cobra.ExactArgs(1),
	}
	force := cmd.Flags().Bool("force", false, "replace FILE if it exists")
	return withDataTool(cmd, func(ctx context.Context, dir string, args []string, progress store.Progress) (store.Report, string, error) {
		if args[0] == "" || args[0] == "-" {
			return store.Report{}, "", usagef("name a file: a backup is checked after it is written, so it cannot go to a pipe")
		}
		report, err := store.Backup(ctx, dir, args[0], *force, progress)
		if errors.Is(err, os.ErrExist) {
			err = fmt.Errorf("%w; name another, or replace it with --force", err)
		}
		return report, fmt.Sprintf("Backed up to %s: %s", args[0], describeData(report)), err
	})
}

func newRestoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore FILE",
		Short: "Check a backup and make it the data",
		Long: `Check the backup FILE and make it the data directory's file. Stop the server first.

Data that is already there is replaced only with --force, and then kept beside
the new file. It is safe to interrupt.`,
		Example: `  titanic restore --data /var/lib/titanic titanic-2026-01-31.db`,
		Args:    cobra.ExactArgs(1),
	}
	force := cmd.Flags().Bool("force", false, "set aside the data that the directory holds")
	return withDataTool(cmd, func(ctx context.Context, dir string, args []string, progress store.Progress) (store.Report, string, error) {
		report, kept, err := store.Restore(ctx, args[0], dir, *force, progress)
		if errors.Is(err, os.ErrExist) {
			err = fmt.Errorf("%w; restore to another --data, or set it aside with --force", err)
		}
		summary := fmt.Sprintf("Restored to %s: %s", dir, describeData(report))
		if kept != "" {
			summary += "; the old data is kept as " + kept
		}
		return report, summary, err
	})
}

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [FILE]",
		Short: "Look for damage in the data or a backup, and salvage what is sound",
		Long: `Read every page and record of the data directory, or of FILE, and list the damage.
It exits 1 if there is any. It changes nothing. Stop the server first; to check
a running server's data, take a backup.

With --salvage it writes all that can be read to a new data directory instead,
and exits 0 if that worked. Jobs that cannot be served come over as failed.`,
		Example: `  titanic check --data /var/lib/titanic
  titanic check titanic-2026-01-31.db
  titanic check --data /var/lib/titanic --salvage /var/lib/titanic-saved`,
		Args: cobra.MaximumNArgs(1),
	}
	newDir := cmd.Flags().String("salvage", "", "write what is sound to this new `directory`")
	return withDataTool(cmd, func(ctx context.Context, path string, args []string, progress store.Progress) (store.Report, string, error) {
		if len(args) > 0 {
			path = args[0]
		}
		if !cmd.Flags().Changed("salvage") {
			report, err := store.Check(ctx, path, progress)
			return report, fmt.Sprintf("%s is sound: %s", path, describeData(report)), err
		}
		if *newDir == "" {
			return store.Report{}, "", usagef("--salvage needs the name of a new directory")
		}
		report, err := store.Salvage(ctx, path, *newDir, progress)
		return report, fmt.Sprintf("Salvaged to %s: %s, past %s; serve it with --data %[1]s",
			*newDir, describeData(report), english.Plural(int(report.Faults), "fault", "")), err
	})
}

func newCompactCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "compact",
		Short: "Give the data file's free space back to the disk",
		Long: `Rewrite the data file without its free space. Stop the server first.

The server reuses that space by itself, so this is needed only to shrink the
file after a large backlog. It takes room for a second copy of the live data,
and is safe to interrupt.`,
		Example: `  titanic compact --data /var/lib/titanic`,
		Args:    cobra.NoArgs,
	}
	return withDataTool(cmd, func(ctx context.Context, dir string, _ []string, progress store.Progress) (store.Report, string, error) {
		report, err := store.Compact(ctx, dir, progress)
		return report, fmt.Sprintf("Compacted %s: %s", dir, describeData(report)), err
	})
}
