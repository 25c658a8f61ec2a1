package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestEveryCommandHasHelpWithExamples(t *testing.T) {
	for _, cmd := range newRoot().Commands() {
		if !cmd.Hidden && (cmd.Short == "" || cmd.GroupID == "" || !strings.Contains(cmd.Example, "titanic "+cmd.Name())) {
			t.Errorf("%s lacks a summary, a group or an example", cmd.Name())
		}
	}
	if help := bintest.Run(t, "--help").Want(t, 0).Stdout; !strings.Contains(help, "Jobs:") || strings.Contains(help, guardCommand) {
		t.Errorf("the help is:\n%s", help)
	}
}

func TestUsageErrorsExit2(t *testing.T) {
	for args, want := range map[string]string{
		"sumbit":                      "submit",
		"help sumbit":                 "sumbit",
		"completion tcsh":             "tcsh",
		"version now":                 "now",
		"config --colour":             "unknown flag: --colour",
		"config --timeout 30":         "no unit",
		"submit":                      "service",
		"submit mmi.x a":              "mmi.",
		"submit s a --lines":          "no frames",
		"submit s a --data d":         "unknown flag",
		"submit s a --max_attempts 0": "--max-attempts",
		"submit s a --ordered":        `needs "group"`,
		"submit s a --gather":         `needs "coalesce"`,
		"submit s a --inputs":         "need --after",
		"submit s --after-file -":     "has read stdin",
		"submit s --wait 10":          "no unit",
		"submit s --wait 0":           "above zero",
		"submit s a --delay 1s --run-at 2030-01-01T00:00:00Z": "give one",
		"reply":                              "usage: titanic reply",
		"reply 123":                          "not a UUID",
		"reply " + noSuchJob + " --wait 5":   "no unit",
		"reply " + noSuchJob + " --wait -5s": "not a duration",
		"close " + noSuchJob + " x":          "no job was closed",
		"worker s cat":                       "then --",
		"worker s --":                        "then --",
		"worker titanic.request -- cat":      "Titanic's own",
		"worker s --concurrency 0 -- cat":    "--concurrency",
		"keygen keys/":                       "name for the key",
		"trace":                              "--trace ENDPOINT",
		"bench sprint":                       "sprint",
		"bench --clients=0":                  "--clients",
		"bench --jobs=-1":                    "--jobs",
		"bench --size=big":                   "--size",
		"bench --for=3":                      "--for",
	} {
		// Should a check be missing, the command must still reach no one else's broker.
		result := bintest.Command{Args: strings.Fields(args), Env: []string{"TITANIC_BROKER=ipc://nobody"}}.Run(t)
		if result.Status != exitUsage || !strings.Contains(result.Stderr, want) || result.Stdout != "" {
			t.Errorf("titanic %s: %+v, want %q", args, result, want)
		}
	}
}

func TestVersion(t *testing.T) {
	text := bintest.Run(t, "version").Want(t, 0).Stdout
	if !regexp.MustCompile(`^titanic \S+ \(go.*\)\n$`).MatchString(text) || bintest.Run(t, "--version").Stdout != text {
		t.Errorf("got %q", text)
	}
}

func TestCompletion(t *testing.T) {
	for args, want := range map[string]string{"completion bash": "__start_titanic", "__complete sub": "submit", "__complete submit --max": "--max-attempts"} {
		wantOutput(t, want, strings.Fields(args)...)
	}
}

func TestConfigShowsSourcesAndHidesSecrets(t *testing.T) {
	file := filepath.Join(t.TempDir(), "titanic.toml")
	testkit.Must(t, os.WriteFile(file, []byte("postgres = 'postgres://u:s3cret@db/jobs'\n[services.'Mail.Send']\nrate = '10/s'"), 0o600))
	command := bintest.Command{Args: []string{"config", "--timeout", "1m", "--log-format", "json"},
		Env: []string{"TITANIC_CONFIG=" + file, "TITANIC_MAX_SIZE=1kib", "TITANIC_HTTP_TOKEN=s3cret", "TITANIC_TIMEOUTS=1s"}}
	table := command.Run(t).Want(t, 0, `"level":"WARN"`, "did you mean TITANIC_TIMEOUT?").Stdout
	command.Args = append(command.Args, "--json")
	var entries []config.Entry
	testkit.Must(t, json.Unmarshal([]byte(command.Run(t).Want(t, 0).Stdout), &entries))
	for _, want := range []string{
		"timeout flag 1m", "max-size environment 1KiB", "postgres file postgres://u:(hidden)@db/jobs", "http-token environment (hidden)",
		"heartbeat default 2.5s", "services[Mail.Send] file backoff=1s max-backoff=10m rate=10/1s",
	} {
		inJSON := slices.ContainsFunc(entries, func(e config.Entry) bool { return e.Name+" "+e.Source+" "+e.Value == want })
		if !inJSON || !strings.Contains(strings.Join(strings.Fields(table), " "), want) {
			t.Errorf("%q is missing from:\n%s", want, table)
		}
	}

	testkit.Must(t, os.WriteFile(file, []byte("timeuot = '1s'\nheartbeat = 2"), 0o600))
	bintest.Run(t, "config", "--config", file).Want(t, exitUsage, `did you mean "timeout"?`, `heartbeat: "2" has no unit`)
	bintest.Run(t, "config", "--config", file+".absent").Want(t, exitError, "no such file")
}

func TestCommandsOfOtherQueuesGetASuggestion(t *testing.T) {
	for typed, meant := range map[string]string{"wait": "reply", "list": "jobs", "delete": "close"} {
		bintest.Run(t, typed).Want(t, exitUsage, "Did you mean", meant)
	}
}
