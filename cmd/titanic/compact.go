package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/store"
)

func init() { register(newCompactCommand) }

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
