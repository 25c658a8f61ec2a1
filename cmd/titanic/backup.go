package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/store"
)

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
