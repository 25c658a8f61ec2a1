// Package proc runs servers as child processes, and finds free ports for them.
package proc

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/titanic/titanic/internal/cli/procgroup"
)

// Process is a running or ended child.
type Process struct {
	cmd  *exec.Cmd
	log  string
	done chan struct{}
}

// Start runs a command with its output appended to the file log. It leaves out
// the user's TITANIC_ variables, which could point a server at real data.
func Start(log string, argv ...string) (*Process, error) { return StartAs(nil, log, argv...) }

// StartAs is Start as another user, or as this one if user is nil.
func StartAs(user *syscall.Credential, log string, argv ...string) (*Process, error) {
	output, err := os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	defer output.Close() //nolint:errcheck // only the child writes to it
	p := &Process{cmd: exec.Command(argv[0], argv[1:]...), log: log, done: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.SysProcAttr = output, output, procgroup.Own()
	p.cmd.Env, p.cmd.SysProcAttr.Credential = EnvWithout("TITANIC_"), user

	started := make(chan error)
	go func() {
		defer close(p.done)
		// Linux ties a child's life to the thread that started it.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := p.cmd.Start()
		started <- err
		if err == nil {
			_ = p.cmd.Wait() // Ended reports the state
		}
	}()
	if err := <-started; err != nil {
		return nil, err
	}
	return p, nil
}

// EnvWithout is the environment without the variables that start with prefix.
func EnvWithout(prefix string) []string {
	return slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, prefix) })
}

// PID is the process's ID.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal does nothing to a process that has ended.
func (p *Process) Signal(signal syscall.Signal) { _ = p.cmd.Process.Signal(signal) }

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Ended is nil while the process runs, and then has its status and the end of its log.
func (p *Process) Ended() error {
	select {
	case <-p.done:
	default:
		return nil
	}
	log, err := os.ReadFile(p.log)
	return errors.Join(fmt.Errorf("%s ended (%v); its log ends:\n%s", p.cmd.Path, p.cmd.ProcessState, log[max(0, len(log)-2000):]), err)
}

// Await calls ready until it succeeds, the process ends or ctx does.
func (p *Process) Await(ctx context.Context, ready func() error) error {
	for {
		err := ready()
		if err == nil {
			return nil
		}
		if ended := p.Ended(); ended != nil {
			return ended
		}
		if Sleep(ctx, 5*time.Millisecond) != nil {
			return fmt.Errorf("%s is not ready: %w", p.cmd.Path, err)
		}
	}
}

// Sleep waits for a time, or returns why ctx ended first.
func Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

// FreeAddress returns a loopback host and port that nothing listens on, nor on
// the next two, which a feed also takes. They are below the ports that the
// system hands out, so no outgoing connection takes one while its server is down.
func FreeAddress() (string, error) {
	const blocks = 7000
	address := func(port int64) string { return fmt.Sprint("127.0.0.1:", port) }
	free := func(port int64) bool {
		listener, err := net.Listen("tcp", address(port))
		return err == nil && listener.Close() == nil
	}
	for range 100 {
		if port := 10000 + 3*((firstBlock+blocksTaken.Add(1))%blocks); free(port) && free(port+1) && free(port+2) {
			return address(port), nil
		}
	}
	return "", errors.New("no three loopback ports in a row are free; stop some servers")
}

// Each process starts at a random block of ports, and takes each block once.
var (
	firstBlock  = rand.Int64N(1 << 32)
	blocksTaken atomic.Int64
)
