//go:build compat

// Package compat holds the tree against each release. A check lists facts
// about a binary, and a fact of the release that the tree lacks is a break.
// Further facts are additions, so they pass. Run it with make compat.
package compat

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/internal/testing/testkit"
)

// A check returns the facts that hold for the released binary and not for the other.
type check func(t *testing.T, released, other string) []string

var checks = map[string]check{
	"flags": differ(flags), "settings": checkSettings, "routes": checkRoutes, "metrics": differ(metrics),
	"wire": checkWire, "bbolt": checkBbolt, "postgres": checkPostgres,
}

var root, _ = filepath.Abs("../..")

// releases returns the folders that make has filled, each with a release's source and binary.
func releases(t *testing.T) []string {
	dirs := strings.Fields(os.Getenv("COMPAT_RELEASES"))
	if len(dirs) == 0 {
		t.Fatal("COMPAT_RELEASES is not set; run: make compat")
	}
	for i, dir := range dirs {
		dirs[i] = filepath.Join(root, dir)
	}
	return dirs
}

func TestReleases(t *testing.T) {
	guide := testkit.ReadFile(t, filepath.Join(root, "docs/upgrading.md"))
	for _, release := range releases(t) {
		t.Run(filepath.Base(release)+"/api", func(t *testing.T) {
			testkit.Run(t, filepath.Join(root, "bin/apidiff"), release, root)
			for _, example := range []string{"client", "worker"} {
				testkit.Run(t, "go", "build", "-C", root, "-o", os.DevNull, filepath.Join(release, "examples", example, "main.go"))
			}
		})
		for name, check := range checks {
			t.Run(filepath.Base(release)+"/"+name, func(t *testing.T) {
				t.Parallel()
				for _, fact := range check(t, filepath.Join(release, "titanic"), filepath.Join(root, "bin/titanic")) {
					if !strings.Contains(guide, "`"+fact+"`") { // a corrected result
						t.Errorf("no longer true: %s", fact)
					}
				}
			})
		}
	}
}

func differ(facts func(*testing.T, string) []string) check {
	return func(t *testing.T, released, other string) []string {
		return missing(t, facts(t, released), facts(t, other))
	}
}

func missing(t *testing.T, want, got []string) []string {
	if len(want) == 0 {
		t.Fatal("found no facts about the release")
	}
	slices.Sort(want)
	return slices.DeleteFunc(slices.Compact(slices.Clone(want)), func(fact string) bool { return slices.Contains(got, fact) })
}

// flatten makes a fact of each value in a decoded document.
func flatten(path string, node any) (facts []string) {
	switch node := node.(type) {
	case map[string]any:
		for key, child := range node {
			facts = append(facts, flatten(path+" "+key, child)...)
		}
	case []any:
		for i, child := range node {
			facts = append(facts, flatten(fmt.Sprint(path, " ", i), child)...)
		}
	default:
		facts = append(facts, fmt.Sprint(path, " = ", node))
	}
	return facts
}

// decode reads YAML, and so JSON.
func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	testkit.Must(t, yaml.Unmarshal([]byte(text), &value))
	return value
}

func run(t *testing.T, program string, args ...string) (stdout, stderr string, status int) {
	t.Helper()
	var out, errs strings.Builder
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Env = proc.EnvWithout("TITANIC_")
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); !errors.As(err, new(*exec.ExitError)) {
		testkit.Must(t, err)
	}
	return out.String(), errs.String(), cmd.ProcessState.ExitCode()
}

type server struct {
	*proc.Process
	t                 *testing.T
	endpoint, address string
}

func serve(t *testing.T, binary string, args ...string) server {
	s := server{t: t, endpoint: testkit.FreeEndpoint(t), address: testkit.FreeAddress(t)}
	s.Process = testkit.Start(t, append([]string{binary, "serve", "--bind", s.endpoint, "--http", s.address}, args...)...)
	testkit.Must(t, s.Await(testkit.Context(t), func() error {
		response, err := http.Get("http://" + s.address + "/healthz")
		if err != nil {
			return err
		}
		return response.Body.Close()
	}))
	return s
}

func (s server) stop() {
	s.Signal(syscall.SIGTERM)
	testkit.Until(s.t, "the server ends", func() bool { return s.Ended() != nil })
}

func (s server) work(binary, service string, command ...string) *proc.Process {
	return testkit.Start(s.t, append([]string{binary, "worker", service, "--broker", s.endpoint, "--"}, command...)...)
}

func (s server) call(method, path, body string) (status int, answer string) {
	request, err := http.NewRequestWithContext(testkit.Context(s.t), method, "http://"+s.address+path, strings.NewReader(body))
	testkit.Must(s.t, err)
	response, err := http.DefaultClient.Do(request)
	testkit.Must(s.t, err)
	text, err := io.ReadAll(response.Body)
	testkit.Must(s.t, errors.Join(err, response.Body.Close()))
	return response.StatusCode, string(text)
}

func (s server) get(path string) string {
	_, answer := s.call(http.MethodGet, path, "")
	return answer
}
