//go:build compat

package compat

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// breaks are edits to the first release, whose source never changes, each with
// the check that must notice it and the fact that it must report.
var breaks = []struct{ check, file, from, to, fact string }{
	{"flags", "cmd/titanic/compact.go", `"compact`, `"shrink`, "titanic compact --data takes a value"},
	{"flags", "internal/config/load.go", `short = "v"`, `short = "V"`, "titanic serve --verbose is also -v"},
	{"flags", "internal/config/table.go", `"16MiB"`, `"15MiB"`, "titanic serve --max-size has default 16MiB"},
	{"settings", "internal/config/table.go", `"100000"`, `"99999"`, "setting queue-limit has 100000"},
	{"settings", "internal/config/sections.go", `f["max-backoff"]`, `f["longest-backoff"]`, "a file with every key exits 0"},
	{"routes", "internal/admin/routes.go", `"/throughput"`, `"/rates"`, "get /api/v1/throughput answers 200"},
	{"routes", "internal/admin/openapi.yaml", `timeouts: {type: integer`, `timeouts: {type: string`, "openapi /api/v1/jobs get responses 200 application/json jobs items timeouts type = integer"},
	{"metrics", "internal/metrics/scrape.go", `"titanic_star_peer_up"`, `"titanic_star_up"`, "titanic_star_peer_up gauge"},
	{"metrics", "internal/metrics/tally.go", `"service", "outcome"`, `"service", "result"`, "titanic_attempts_total has outcome"},
	{"wire", "internal/jobframe/jobframe.go", `TITANIC-RETRY`, `TITANIC-AGAIN`, "at the new server: submit attempt"},
	{"wire", "internal/jobframe/jobframe.go", "", "", "at the released server: submit attempt"},
	{"bbolt", "store/format.go", `int(d.varint()), time.Duration(d.varint())`, `int(d.varint()), time.Duration(d.varint()) / 2`, "data file: pending job timeout = 10m"},
	{"bbolt", "store/format.go", "", "", "backup: pending job timeout = 10m"},
	{"postgres", "store/postgres/rows.go", `string(key), string(lastError)`, `string(key), ""`, "failed job last_error = "},
}

func TestEachCheckFailsOnABreak(t *testing.T) {
	// The folder is the same in each run, so that Go's build cache serves it.
	release, dir := releases(t)[0], filepath.Join(root, "bin/release-broken")
	testkit.Must(t, os.RemoveAll(dir))
	testkit.Must(t, os.CopyFS(dir, os.DirFS(release)))
	for _, b := range breaks {
		edit(t, filepath.Join(dir, b.file), b.from, b.to)
	}
	testkit.Run(t, "go", "build", "-C", dir, "-buildvcs=false", "-o", "broken", "./cmd/titanic")
	for name, check := range checks {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			found := check(t, filepath.Join(release, "titanic"), filepath.Join(dir, "broken"))
			for _, b := range breaks {
				if b.check == name && !slices.ContainsFunc(found, func(fact string) bool { return strings.Contains(fact, b.fact) }) {
					t.Errorf("%q is not among %q", b.fact, found)
				}
			}
		})
	}
}

func edit(t *testing.T, file, from, to string) {
	text := testkit.ReadFile(t, file)
	if !strings.Contains(text, from) {
		t.Fatalf("%s lacks %q", file, from)
	}
	testkit.Must(t, os.WriteFile(file, []byte(strings.Replace(text, from, to, 1)), 0o600))
}

func TestAPICheckSeesThroughAliases(t *testing.T) {
	const types = "type State int; type Job struct{ ID int; S State }; func (Job) Run() {}; type Store interface{ Get() Job }"
	const user = `package b; import ("m/a"; "m/internal/x"); func Put(a.Job, State) (r x.Rules) { return }; `
	module := func(files map[string]string) string {
		dir := t.TempDir()
		files["go.mod"] = "module m\ngo 1.26"
		for name, text := range files {
			testkit.Must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
			testkit.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600))
		}
		return dir
	}
	old := module(map[string]string{
		"a/a.go": "package a; " + types, "a/a_test.go": `package a_test; import "m/a"; var _ = a.Job{}.ID`,
		"b/loop.go":            `package b; import "m/internal/socket"; func New(*socket.Loop) {}; func (*State) Attach(socket.Loop) {}`, // no break to remove
		"internal/socket/s.go": "package socket; type Loop struct{}",
		"b/b.go":               user + "type State int", "internal/x/x.go": "package x; type Rules struct{ Max int }",
	})
	for _, c := range []struct{ from, to, want string }{
		{"", "", ""},
		{"ID int;", "ID, More int;", ""},
		{"ID int;", "", "m/a: Job.ID: removed"},
		{"ID int;", "", "a_test.go:1:47: a.Job{}.ID undefined"},
		{"func (Job) Run() {};", "", "m/a: Job.Run: removed"},
		{"ID int;", "ID int; Tags []int;", "m/a: Job: old is comparable, new is not"},
		{"Get() Job", "Get() Job; Put()", "Store.Put: added"},
		{"Max int", "", "Rules.Max: removed"},
	} {
		moved := module(map[string]string{
			"a/a.go":          `package a; import "m/internal/x"; type (State = x.State; Job = x.Job; Store = x.Store)`,
			"b/b.go":          strings.Replace(user, "Rules", "Limits", 1) + "type State = x.State",
			"internal/x/x.go": strings.Replace("package x; type Limits struct{ Max int }; "+types, c.from, c.to, 1),
		})
		_, report, status := run(t, filepath.Join(root, "bin/apidiff"), old, moved)
		if (status == 0) != (c.want == "") || !strings.Contains(report, c.want) {
			t.Errorf("with %q for %q: status %d and %q, want %q", c.to, c.from, status, report, c.want)
		}
	}
}
