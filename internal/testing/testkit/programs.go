package testkit

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/proc"
)

// Output runs a command and returns its trimmed stdout, or fails the test.
func Output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v\n%s%s", cmd.Args, err, stdout, &stderr)
	}
	return strings.TrimSpace(string(stdout))
}

// Run is Output for a program that inherits no TITANIC_ variable. It works in a cleanup too.
func Run(t testing.TB, program string, args ...string) string {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Env = proc.EnvWithout("TITANIC_")
	return Output(t, cmd)
}

// Start starts a program, which is killed at the end of the test.
func Start(t testing.TB, argv ...string) *proc.Process {
	t.Helper()
	process, err := proc.Start(filepath.Join(t.TempDir(), "log"), argv...)
	Must(t, err)
	t.Cleanup(func() {
		if process.Kill(); t.Failed() {
			t.Log(process.Ended())
		}
	})
	return process
}

// Python finds a python3 that has pyzmq.
func Python(t testing.TB) string {
	for _, dir := range append([]string{"/usr/bin"}, filepath.SplitList(os.Getenv("PATH"))...) {
		if python := filepath.Join(dir, "python3"); exec.CommandContext(t.Context(), python, "-c", "import zmq").Run() == nil {
			return python
		}
	}
	t.Fatal("no python3 has pyzmq; run make test, or install python3-zmq")
	return ""
}
