package main

import (
	"context"
	"fmt"
	"io"
	"log/slog"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/postgres"
)

func newMigrateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "migrate",
		Short: "Move a data directory into PostgreSQL",
		Long: `Copy the jobs in --data to --postgres, with their UUIDs, order, replies,
keys, dependencies, histories and checkpoints, and also the pauses and the
periodic jobs' last ticks.

Stop the server that uses the directory first, and let clients back in only
afterwards. The directory is not changed. If the copy is interrupted, run it
again: it duplicates nothing, and reopens no job that has been closed since.`,
		Example: "  titanic migrate --data /var/lib/titanic --postgres postgres://titanic@db/titanic",
		Args:    cobra.NoArgs,
		GroupID: groupData,
	}
	return withSettings(cmd, config.Storage, func(ctx context.Context, s config.Settings, log *slog.Logger, _ []string) error {
		if s.Postgres == "" {
			return usagef("migrate needs --postgres, the URL of the database to copy into")
		}
		done, err := migrate(ctx, s, log, cmd.ErrOrStderr())
		if err != nil && ctx.Err() != nil {
			return fmt.Errorf("interrupted after %s; run the same command again to finish", english.Plural(int(done.Jobs), "job", ""))
		} else if err != nil {
			return err
		}
		summary := "copied " + english.Plural(int(done.Jobs), "job", "")
		if done.Skipped > 0 {
			summary += fmt.Sprintf("; skipped %d copied before", done.Skipped)
		}
		if done.Clashes > 0 {
			summary += fmt.Sprintf("; %s already in use stayed with the database's own jobs", english.Plural(int(done.Clashes), "key", ""))
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), summary)
		return err
	})
}

func migrate(ctx context.Context, s config.Settings, log *slog.Logger, screen io.Writer) (postgres.Adoption, error) {
	database, err := postgres.Open(ctx, s.Postgres, store.Options{Log: log})
	if err != nil {
		return postgres.Adoption{}, err
	}
	defer func() { _ = database.Close() }() // it holds no claims
	if err := database.Writable(ctx); err != nil {
		return postgres.Adoption{}, err
	}
	progress, clearBar := stageProgress(screen, terminal.Items)
	defer clearBar()
	return database.Adopt(ctx, s.Data, progress)
}
