package main

import (
	"context"
	"fmt"
	"log/slog"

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
		bar, shown := new(terminal.Progress), ""
		report, summary, err := tool(ctx, s.Data, args, func(stage string, done, total int64) {
			if stage != shown {
				bar.Clear()
				unit := terminal.Bytes
				if stage == store.StageChecking {
					unit = terminal.Items
				}
				bar, shown = terminal.NewProgress(cmd.ErrOrStderr(), stage, total, unit), stage
			}
			bar.Set(done, total)
		})
		bar.Clear()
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

// describeData gives a file's jobs and size.
func describeData(report store.Report) string {
	return fmt.Sprintf("%s %s, %s", humanize.Comma(report.Jobs), english.PluralWord(int(report.Jobs), "job", ""), humanize.IBytes(uint64(report.Size)))
}
