// Package bintest runs the titanic binary in tests, as a user's shell would.
package bintest

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/internal/testing/testkit"
)

var binary string

// Main builds the binary, runs the tests and exits. Call it from TestMain.
func Main(m *testing.M) {
	status, err := buildAndRun(m)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

func buildAndRun(m *testing.M) (int, error) {
	dir, err := os.MkdirTemp("", "titanic-bin-")
	if err != nil {
		return 0, err
	}
	binary = filepath.Join(dir, "titanic")
	build := exec.CommandContext(context.Background(), "go", "build", "-buildvcs=false", "-o", binary, "github.com/titanic/titanic/cmd/titanic")
	if output, err := build.CombinedOutput(); err != nil {
		return 0, errors.Join(fmt.Errorf("build titanic: %w\n%s", err, output), os.RemoveAll(dir))
	}
	return m.Run(), os.RemoveAll(dir)
}

// Path is where the binary is.
func Path() string { return binary }

// Command is one run of the binary. It inherits no TITANIC_ variable.
type Command struct {
	Args  []string
	Env   []string // further NAME=VALUE
	Dir   string   // empty for a new directory
	Stdin io.Reader
}

// Result is how a run ended. Status is -1 after death by a signal.
type Result struct {
	Stdout, Stderr string
	Status         int
}

// Run runs the binary to its end.
func Run(t testing.TB, args ...string) Result {
	t.Helper()
	return Command{Args: args}.Run(t)
}

// Start starts the binary. It is killed at the end of the test.
func Start(t testing.TB, args ...string) *Process {
	t.Helper()
	return Command{Args: args}.Start(t)
}

// Run runs the command to its end.
func (c Command) Run(t testing.TB) Result {
	t.Helper()
	return c.Start(t).Wait()
}

// Start starts the command. It is killed at the end of the test.
func (c Command) Start(t testing.TB) *Process {
	t.Helper()
	p := &Process{t: t, cmd: exec.CommandContext(t.Context(), binary, c.Args...), done: make(chan struct{})}
	if c.Dir == "" {
		c.Dir = t.TempDir()
	}
	p.cmd.Env, p.cmd.Dir = append(proc.EnvWithout("TITANIC_"), c.Env...), c.Dir
	p.cmd.Stdin, p.cmd.Stdout, p.cmd.Stderr = c.Stdin, &p.stdout, &p.stderr
	p.cmd.WaitDelay = testkit.Timeout / 10
	testkit.Must(t, p.cmd.Start())
	go func() {
		defer close(p.done)
		_ = p.cmd.Wait() // Wait reports the status
	}()
	t.Cleanup(func() {
		if <-p.done; t.Failed() {
			t.Logf("stderr of titanic %.200q:\n%.8000s", c.Args, p.Stderr())
		}
	})
	return p
}

// Want fails the test unless the run had this status, and these texts on stderr.
func (r Result) Want(t testing.TB, status int, onStderr ...string) Result {
	t.Helper()
	if r.Status != status {
		t.Fatalf("exit status %d, want %d\nstdout: %.2000s\nstderr: %.2000s", r.Status, status, r.Stdout, r.Stderr)
	}
	testkit.WantText(t, r.Stderr, onStderr...)
	return r
}

// Process is a run that has started.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr testkit.Buffer
	done           chan struct{}
}

// Stdout returns what has been written so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr returns what has been written so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Await waits until stdout or stderr holds text.
func (p *Process) Await(text string) {
	p.t.Helper()
	testkit.Until(p.t, fmt.Sprintf("titanic prints %q", text), func() bool {
		return strings.Contains(p.Stdout(), text) || strings.Contains(p.Stderr(), text)
	})
}

// Signal sends a signal.
func (p *Process) Signal(signal syscall.Signal) {
	p.t.Helper()
	testkit.Must(p.t, p.cmd.Process.Signal(signal))
}

// Stop sends SIGTERM and waits.
func (p *Process) Stop() Result {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait waits for the end.
func (p *Process) Wait() Result {
	p.t.Helper()
	testkit.Receive(p.t, "titanic exits", p.done)
	return Result{p.Stdout(), p.Stderr(), p.cmd.ProcessState.ExitCode()}
}
