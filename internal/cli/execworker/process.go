package execworker

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/titanic/titanic/internal/cli/procgroup"
	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdpworker"
)

func (r *Runner) command(request *mdpworker.Request) *exec.Cmd {
	cmd := &exec.Cmd{Path: r.path, Args: r.config.Args, ExtraFiles: inheritedFiles(), SysProcAttr: procgroup.Own()}
	cmd.Env = append(slices.Clip(r.env), controlVariable+"="+strconv.Itoa(firstExtraFile+len(cmd.ExtraFiles)))
	if request.UUID != "" {
		cmd.Env = append(cmd.Env, uuidVariable+"="+request.UUID, attemptVariable+"="+strconv.Itoa(request.Attempt),
			checkpointVariable+"="+request.Checkpoint, metaVariable+"="+cmp.Or(wire.NewMeta(request.Meta).String(), "{}"))
	}
	return cmd
}

// run returns once the program has ended, and all of its process group is killed.
func (r *Runner) run(ctx context.Context, request *mdpworker.Request, stdout, stderr io.Writer, control *control) error {
	// Linux ties the parent-death signal to the thread that forks.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	if ctx.Err() != nil {
		return whyStopped(ctx)
	}

	streams, err := openStreams()
	if err != nil {
		return cannotStart(err)
	}
	defer streams.close()
	if r.running.Load() > 0 && nearLimit(streams.highest) {
		return cannotStart(socket.ErrNoDescriptors) // the rest are for renewing leases
	}
	cmd := r.command(request)
	if err := streams.start(cmd, stdout, stderr, control); err != nil {
		return cannotStart(err)
	}
	r.running.Add(1)
	defer r.running.Add(-1)
	group := cmd.Process.Pid
	r.guard.watch(group)
	defer r.guard.forget(group)
	streams.writeStdin(bytes.Join(request.Body, nil))

	exited := make(chan error, 1)
	go func() { exited <- cmd.Wait() }()
	select {
	case err = <-exited:
		streams.awaitEnd(linger)
	case <-ctx.Done():
		// Whatever it does now, its output may be cut short and is no reply.
		err = whyStopped(ctx)
		grace := termGrace
		if errors.Is(err, mdpworker.ErrCancelled) || errors.Is(err, mdpworker.ErrTimeLimit) {
			grace = stopGrace
		}
		r.terminate(cmd.Process, grace, exited)
	case <-r.killed.Done():
		err = errWorkerStopped
		r.terminate(cmd.Process, 0, exited)
	}
	killGroup(group)
	streams.finish()
	return err
}

// nearLimit reports whether fd is among the last under the limit, with some room
// below those that package socket refuses. The kernel hands out the lowest free one.
func nearLimit(fd int) bool {
	var limit unix.Rlimit
	return unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil && uint64(fd) >= limit.Cur-min(limit.Cur/3, 80)
}

// terminate sends the group SIGTERM, and SIGKILL unless the program exits within grace.
func (r *Runner) terminate(program *os.Process, grace time.Duration, exited <-chan error) {
	_ = syscall.Kill(-program.Pid, syscall.SIGTERM)
	select {
	case <-exited: //nolint:errcheck // How a stopped program ends is of no account.
		return
	case <-time.After(grace):
	case <-r.killed.Done():
	}
	_, _ = syscall.Kill(-program.Pid, syscall.SIGKILL), program.Kill() // it may have left its group
	<-exited                                                           //nolint:errcheck // As above.
}

var errWorkerStopped = fmt.Errorf("the command was stopped before it had finished: %w", mdpworker.ErrShutdown)

func whyStopped(ctx context.Context) error {
	if cause := context.Cause(ctx); !errors.Is(cause, context.Canceled) && !errors.Is(cause, mdpworker.ErrShutdown) {
		return cause
	}
	return errWorkerStopped
}

// cannotStart blames the worker: no part of a job can keep a program from starting.
func cannotStart(cause error) error {
	return leaseholder.WorkerFault(fmt.Errorf("cannot start the command: %w", cause))
}

// killGroup also reaps the killed processes, which a worker inherits if it is a
// container's first process. For any other worker the wait fails at once.
func killGroup(group int) {
	if syscall.Kill(-group, syscall.SIGKILL) != nil {
		return
	}
	for {
		if _, err := syscall.Wait4(-group, nil, 0, nil); err != nil && !errors.Is(err, syscall.EINTR) {
			return
		}
	}
}
