package config

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

// reloading loads a file. reload rewrites it and reads it again.
func reloading(t *testing.T, set Set, text string, args ...string) (s Settings, reload func(text string) (Reloaded, error)) {
	file := filepath.Join(t.TempDir(), "titanic.yaml")
	testkit.Must(t, os.WriteFile(file, []byte(text), 0o600))
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	set.AddFlags(flags)
	testkit.Must(t, flags.Parse(append([]string{"--config", file}, args...)))
	s, err := set.Load(flags)
	testkit.Must(t, err)
	return s, func(text string) (Reloaded, error) {
		testkit.Must(t, os.WriteFile(file, []byte(text), 0o600))
		return s.Reload()
	}
}

func TestDefaultsAreForEveryServiceThatDoesNotSetThem(t *testing.T) {
	s, reload := reloading(t, Serve, `
services:
  own: {keep: 1h, delay: 5s, max-backoff: 2s}
  free: {keep: none, rate: none, max-jobs: none, group: "", shared-limits: false}
  "*": {ttl: 1h}
defaults: {keep: 7d, delay: 0s, rate: 2/s, max-jobs: 9, backoff: 1m, group: g, shared-limits: true}
`)
	testkit.Same(t, s.Service("other").describe(), "backoff=1m group=g keep=168h max-backoff=10m max-jobs=9 rate=2/1s shared-limits=true")
	testkit.Same(t, s.Service("own").describe(), "backoff=2s delay=5s group=g keep=1h max-backoff=2s max-jobs=9 rate=2/1s shared-limits=true")
	testkit.Same(t, s.Service("own").Defaults, wire.Options{Keep: time.Hour, Delay: 5 * time.Second, Group: "g"})
	testkit.Same(t, s.Service("free").describe(), "backoff=1m max-backoff=10m")
	testkit.WantText(t, strings.Join(s.Warnings, ""), `"*" is no pattern`, `"defaults:"`)

	_, err := reload("defaults: {kepe: 1s}\nservices: {a: {}}")
	testkit.WantError(t, err, `:1: defaults: unknown key "kepe"; did you mean "keep"?`)
	_, err = reload("defaults: {priority: 9999999999}\nservices: {a: {}, b: {}}")
	testkit.Same(t, strings.Count(fmt.Sprint(err), "priority"), 1)
}

func TestReloadSaysWhatHasChangedAndKeepsThePrecedence(t *testing.T) {
	t.Setenv("TITANIC_MAX_BYTES", "1KiB")
	const job = "\nperiodic: {p: {cron: '@daily', service: s, body: %s}}"
	before := "http-token: old-secret\npostgres: postgres://u:a@h/d\nservices: {gone: {keep: 1h}}" + fmt.Sprintf(job, "a")
	after := "http-token: new-secret\npostgres: postgres://u:b@h/d\nmax-size: 1MiB\ntimeout: 30s\nmax-jobs: 6\nmax-bytes: 2KiB" + fmt.Sprintf(job, "b")
	s, reload := reloading(t, Serve, before, "--max-jobs=5")
	r, err := reload(after)
	testkit.Must(t, err)
	periodic := describePeriodic(s.Periodic[0])
	testkit.Same(t, r.Changes, []Change{
		{"http-token", hidden, hidden}, {"periodic[p]", periodic, periodic}, {"services[gone]", "backoff=1s keep=1h max-backoff=10m", ""}, {"timeout", "", "30s"},
	})
	testkit.Same(t, r.NeedRestart, []string{"postgres", "max-size"})
	testkit.Same(t, []int64{r.Settings.MaxJobs, r.Settings.MaxBytes, r.Settings.MaxSize}, []int64{5, 1024, s.MaxSize})
	testkit.Same(t, []string{s.HTTPToken, r.Settings.HTTPToken}, []string{"old-secret", "new-secret"})

	again, err := r.Settings.Reload()
	testkit.Must(t, err)
	testkit.Same(t, again.Changes, nil)
	testkit.Same(t, again.NeedRestart, r.NeedRestart)

	_, reload = reloading(t, Broker, before)
	r, err = reload(after)
	testkit.Must(t, err)
	testkit.Same(t, r.Changes, []Change{{"http-token", hidden, hidden}})
	testkit.Same(t, r.NeedRestart, []string{"max-size"})
}

func TestAPipeIsNotReadAgainAsEmpty(t *testing.T) {
	from, to, err := os.Pipe()
	testkit.Must(t, err)
	_, err = to.WriteString("http-token: secret")
	testkit.Must(t, err)
	testkit.Must(t, to.Close())
	_, reload := reloading(t, Serve, "", "--config", fmt.Sprint("/dev/fd/", from.Fd()))
	r, err := reload("")
	testkit.Must(t, err)
	testkit.Same(t, r.Settings.HTTPToken, "secret")
	testkit.Must(t, from.Close())
}
