package execworker

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"os/exec"
	"os/signal"
	"strconv"
	"sync"
	"syscall"
)

// Guard is the body of a second process, which kills the commands' process
// groups if the worker dies with no chance to. Each line of input is a group
// that has started or, if negative, ended; the input ends with the worker.
func Guard(input io.Reader) {
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM)
	groups := map[int]bool{}
	for lines := bufio.NewScanner(input); lines.Scan(); {
		// For kill(2), 0 and 1 do not name a group.
		if group, err := strconv.Atoi(lines.Text()); err == nil && group > 1 {
			groups[group] = true
		} else {
			delete(groups, -group)
		}
	}
	for group := range groups {
		_ = syscall.Kill(-group, syscall.SIGKILL) // it may have ended by itself
	}
}

// guard is the worker's end of a Guard.
type guard struct {
	cmd   *exec.Cmd
	input io.WriteCloser
	log   *slog.Logger
	lost  sync.Once
}

func startGuard(args []string, log *slog.Logger) (*guard, error) {
	// In a group of its own, it survives a signal to the worker's.
	cmd := &exec.Cmd{Path: args[0], Args: args, SysProcAttr: &syscall.SysProcAttr{Setpgid: true}}
	input, err := cmd.StdinPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("cannot start the process that guards against orphans: %w", err)
	}
	return &guard{cmd: cmd, input: input, log: log}, nil
}

func (g *guard) watch(group int)  { g.send(group) }
func (g *guard) forget(group int) { g.send(-group) }

func (g *guard) send(number int) {
	if _, err := fmt.Fprintln(g.input, number); err != nil {
		g.lost.Do(func() {
			g.log.Warn("the guard process has died: if this worker is killed, its commands' children may live on", "error", err)
		})
	}
}

func (g *guard) close() {
	_ = g.input.Close()
	_ = g.cmd.Wait() // send has reported an early death
}
