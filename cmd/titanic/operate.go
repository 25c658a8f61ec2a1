package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/tsp"
)

// completionTimeout is short, as a shell must not hang on Tab.
const completionTimeout = 2 * time.Second

// operator is what the commands that use the HTTP API work with.
type operator struct {
	*apiclient.Client
	out, stderr io.Writer
	json        bool
}

// withOperator gives cmd --json and the HTTP settings, and has it call run.
func withOperator(cmd *cobra.Command, run func(ctx context.Context, op operator, args []string) error) *cobra.Command {
	cmd.GroupID = groupOperate
	asJSON := cmd.Flags().Bool("json", false, "print JSON")
	return withSettings(cmd, config.HTTPClient, func(ctx context.Context, settings config.Settings, _ *slog.Logger, args []string) error {
		client, err := newAPIClient(settings)
		if err != nil {
			return err
		}
		err = run(ctx, operator{client, cmd.OutOrStdout(), cmd.ErrOrStderr(), *asJSON}, args)
		if _, decided := errors.AsType[statusError](err); decided {
			return err
		}
		switch refusal, _ := errors.AsType[*api.Error](err); {
		case refusal != nil && refusal.Code == api.CodeUnknownJob:
			return withExit(exitUnknown, err)
		case refusal != nil && refusal.Code == tsp.CodeInvalid:
			return withExit(exitUsage, err)
		}
		return err
	})
}

func newAPIClient(settings config.Settings) (*apiclient.Client, error) {
	if settings.HTTP == "" {
		return nil, usagef("this command works through the HTTP API, and http is off; give --http the server's address")
	}
	return apiclient.NewClient(apiclient.Config{
		Address: settings.HTTP, Token: settings.HTTPToken, CAFile: settings.HTTPTLSCA, ServerCertFile: settings.HTTPTLSCert,
	})
}

// safeJSON encodes value on one line. encoding/json leaves some characters that
// steer a terminal; they can only be in strings, where an escape means the same.
func safeJSON(value any) (string, error) {
	encoded, err := json.Marshal(value)
	var text strings.Builder
	for _, r := range string(encoded) {
		if !unicode.In(r, unicode.Cc, unicode.Cf) {
			text.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&text, `\u%04x`, unit)
		}
	}
	return text.String(), err
}

func (op operator) printJSON(value any) error {
	text, err := safeJSON(value)
	if err == nil {
		_, err = fmt.Fprintln(op.out, text)
	}
	return err
}

// printRows lines up cells, which may hold anything.
func printRows(out io.Writer, rows [][]string) error {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = terminal.Escape(cell)
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}

// briefDuration keeps the two largest units.
func briefDuration(d time.Duration) string {
	switch s := int64(max(d, 0).Seconds()); {
	case s < 60:
		return fmt.Sprintf("%ds", s)
	case s < 3600:
		return fmt.Sprintf("%dm%02ds", s/60, s%60)
	case s < 86400:
		return fmt.Sprintf("%dh%02dm", s/3600, s/60%60)
	default:
		return fmt.Sprintf("%dd%02dh", s/86400, s/3600%24)
	}
}

// chosenService takes the service from the argument or from --service, and
// refuses an empty one, which would mean all.
func chosenService(cmd *cobra.Command, args []string) (string, error) {
	if flag := cmd.Flags().Lookup("service"); flag != nil && flag.Changed {
		args = append(slices.Clone(args), flag.Value.String())
	}
	switch {
	case len(args) == 0:
		return "", nil
	case len(args) > 1:
		return "", usagef("the service is named twice; give the argument or --service")
	case args[0] == "":
		return "", usagef("the service name is empty; name one, or leave it out for all")
	}
	return args[0], nil
}

func anyService(api.Service) bool { return true }

// completeServices asks the server, and offers nothing if it cannot.
func completeServices(offer func(api.Service) bool) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, prefix string) (names []cobra.Completion, _ cobra.ShellCompDirective) {
		for _, service := range fetchServices(cmd) {
			name := api.Exact(service.Ref)
			if offer(service) && strings.HasPrefix(name, prefix) && !slices.Contains(args, name) && isShellWord(name) {
				names = append(names, name)
			}
		}
		return names, cobra.ShellCompDirectiveNoFileComp
	}
}

// isShellWord keeps what clients named from the completion scripts, some of
// which expand or evaluate their candidates.
func isShellWord(name string) bool {
	return !strings.ContainsFunc(name, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("-_./:@+,", r)
	})
}

func fetchServices(cmd *cobra.Command) []api.Service {
	settings, err := config.HTTPClient.Load(cmd.Flags())
	if err != nil {
		return nil
	}
	client, err := newAPIClient(settings)
	if err != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), completionTimeout)
	defer cancel()
	status, _ := client.Status(ctx, "") // on an error it has no services
	return status.Services
}

func completeOneService(cmd *cobra.Command, args []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return completeServices(anyService)(cmd, args, prefix)
}
