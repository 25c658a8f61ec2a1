package main

import (
	"context"
	"fmt"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/store"
)

func init() { register(newCheckCommand) }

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
