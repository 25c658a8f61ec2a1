package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/importer"
	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/postgres"
)

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import DIR",
		Short: "Take over the jobs of the ZeroMQ Guide's Titanic",
		Long: `Copies the jobs in the .titanic directory of the Guide's C, Python or Go server,
with their UUIDs, order and replies. DIR is that directory or its parent, and is
not changed. Stop the old server first, and with --data the new one too.

It is safe to interrupt and to repeat: jobs that the store has are skipped. It
names each file that it cannot read, imports the rest, and then exits 1.`,
		Example: `  titanic import .titanic
  titanic import /srv/old/.titanic --data /var/lib/titanic
  titanic import .titanic --postgres postgres://titanic@localhost/jobs`,
		Args:    cobra.ExactArgs(1),
		GroupID: groupData,
	}
	return withSettings(cmd, config.Storage.With("max-size"), func(ctx context.Context, settings config.Settings, log *slog.Logger, args []string) error {
		source, err := importer.Scan(ctx, args[0])
		if err != nil {
			return err
		}
		into, err := openImportTarget(ctx, settings, log)
		if err != nil {
			return err
		}
		progress := terminal.NewProgress(cmd.ErrOrStderr(), "importing", int64(source.Jobs()), terminal.Items)
		summary, err := source.Import(ctx, into, importer.Options{
			MaxSize:    settings.MaxSize,
			OnProgress: func(jobs int) { progress.Add(int64(jobs)) },
			OnNotice: func(notice importer.Notice) {
				progress.Clear()
				fmt.Fprintln(cmd.ErrOrStderr(), terminal.Escape(notice.Path+": "+notice.Text))
			},
		})
		progress.Clear()
		fmt.Fprintf(cmd.OutOrStdout(), "Jobs imported: %d. Already there: %d. Unreadable files: %d.\n",
			summary.Imported, summary.Existing, summary.Unreadable)
		if err = errors.Join(err, into.Close()); err != nil {
			return fmt.Errorf("%w; run the import again to finish it", err)
		}
		if summary.Unreadable > 0 {
			return errors.New("the files named above could not be read; mend or remove them, and run the import again")
		}
		return nil
	})
}

func openImportTarget(ctx context.Context, settings config.Settings, log *slog.Logger) (store.Store, error) {
	if settings.Postgres != "" {
		return postgres.Open(ctx, settings.Postgres, store.Options{Log: log})
	}
	return store.Open(ctx, settings.Data, store.Options{Log: log})
}
