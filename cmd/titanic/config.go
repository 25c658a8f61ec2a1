package main

import (
	"cmp"
	"context"
	"encoding/json"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server"
)

func newConfigCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "config",
		Short: "Check the settings, and print each with its source",
		Long: `Reads and checks the settings as titanic serve would, starts nothing, and prints
each value and where it came from. Passwords and tokens are hidden.`,
		Example: `  titanic config --config /etc/titanic/titanic.yaml
  TITANIC_MAX_SIZE=1MiB titanic config --json`,
		GroupID: groupSetup,
		Args:    cobra.NoArgs,
	}
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	check := cmd.Flags().Bool("check", false, "print only faults and warnings, and check that the tokens suit --http")
	return withSettings(cmd, config.All, func(_ context.Context, settings config.Settings, _ *slog.Logger, _ []string) error {
		if *check {
			if err := server.Check(&settings); err != nil {
				return withExit(exitUsage, err)
			}
			return nil
		}
		if *asJSON {
			encoder := json.NewEncoder(cmd.OutOrStdout())
			encoder.SetIndent("", "  ")
			return encoder.Encode(settings.Describe())
		}
		rows := [][]string{{"SETTING", "SOURCE", "VALUE"}}
		for _, entry := range settings.Describe() {
			rows = append(rows, []string{entry.Name, entry.Source, cmp.Or(entry.Value, "-")})
		}
		return printRows(cmd.OutOrStdout(), rows)
	})
}
