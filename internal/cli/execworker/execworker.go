// Package execworker runs a program for each request, and leaves no process behind.
package execworker

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/titanic/titanic/internal/cli/procgroup"
	"github.com/titanic/titanic/mdpworker"
)

const (
	exitDataError = 65 // EX_DATAERR: the request can never succeed

	uuidVariable, attemptVariable = "TITANIC_UUID", "TITANIC_ATTEMPT"

	// termGrace is the time from SIGTERM to SIGKILL.
	termGrace = 2 * time.Second
	// linger is how long the program's children may go on writing after its exit.
	linger = time.Second
)

// Config describes the program.
type Config struct {
	Args      []string // the program and its arguments
	MaxOutput int64    // more fails the job for good
	TimeLimit time.Duration
	// Guard is a command line that calls Guard with its stdin.
	Guard []string
	Log   *slog.Logger
}

// Runner runs one program, for any number of requests at once.
type Runner struct {
	config Config
	path   string
	env    []string
	guard  *guard
}

// New finds the program. Close the Runner once no request is running.
func New(config Config) (*Runner, error) {
	path, err := exec.LookPath(config.Args[0])
	if err != nil {
		remedy := "give an executable file's path, or a name on PATH"
		if strings.ContainsAny(config.Args[0], " |;>") {
			remedy = "no shell is involved, so give each argument by itself, or use sh -c '...'"
		}
		return nil, fmt.Errorf("cannot run the command: %w; %s", err, remedy)
	}
	guard, err := startGuard(config.Guard, config.Log)
	if err != nil {
		return nil, err
	}
	// A worker started by a job must not pass that job's identity on.
	env := slices.DeleteFunc(os.Environ(), func(entry string) bool {
		name, _, _ := strings.Cut(entry, "=")
		return name == uuidVariable || name == attemptVariable
	})
	return &Runner{config: config, path: path, env: slices.Clip(env), guard: guard}, nil
}

// Close ends the guard.
func (r *Runner) Close() { r.guard.close() }

// Handle is an mdpworker.Handler. The request's frames, joined, are the
// program's stdin, and its stdout is the reply's one frame.
func (r *Runner) Handle(ctx context.Context, request *mdpworker.Request) ([][]byte, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if limit := r.config.TimeLimit; limit > 0 {
		timer := time.AfterFunc(limit, func() { cancel(fmt.Errorf("the command ran longer than the worker's --time-limit of %v", limit)) })
		defer timer.Stop()
	}
	tooLong := fmt.Errorf("the command wrote over %d bytes; write less, or raise --max-reply-size", r.config.MaxOutput)
	stdout := &limitedBuffer{limit: r.config.MaxOutput, onFull: func() { cancel(tooLong) }}
	var stderr tailBuffer
	err := r.run(ctx, request, stdout, &stderr)
	if err != nil { // stderr may quote the request, so it is logged only at debug level
		r.config.Log.Warn("the command failed", "uuid", request.UUID, "error", err)
	}
	exit, exited := errors.AsType[*exec.ExitError](err)
	switch reason := stderr.String(); {
	case stdout.full:
		return nil, mdpworker.Permanent(tooLong)
	case err == nil:
		if reason != "" {
			r.config.Log.Debug("the command succeeded", "uuid", request.UUID, "stderr", reason)
		}
		return [][]byte{stdout.data}, nil
	case reason != "" && exited && exit.Exited():
		err = errors.New(reason)
	case reason != "":
		err = fmt.Errorf("%s\n%w", reason, err)
	}
	if exited && exit.ExitCode() == exitDataError {
		return nil, mdpworker.Permanent(err)
	}
	return nil, err
}

// run returns once the program has ended, and all of its process group is killed.
func (r *Runner) run(ctx context.Context, request *mdpworker.Request, stdout *limitedBuffer, stderr *tailBuffer) error {
	// Linux ties the parent-death signal to the thread that forks.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	cmd := &exec.Cmd{Path: r.path, Args: r.config.Args, Env: r.env, SysProcAttr: procgroup.Own()}
	if request.UUID != "" {
		cmd.Env = append(cmd.Env, uuidVariable+"="+request.UUID, attemptVariable+"="+strconv.Itoa(request.Attempt))
	}
	streams, err := startPiped(cmd, stdout, stderr)
	if err != nil {
		return fmt.Errorf("cannot start the command: %w", err)
	}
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
		if err = context.Cause(ctx); errors.Is(err, context.Canceled) {
			err = errors.New("the worker stopped before the command had finished")
		}
		_ = syscall.Kill(-group, syscall.SIGTERM)
		timer := time.AfterFunc(termGrace, func() { _, _ = syscall.Kill(-group, syscall.SIGKILL), cmd.Process.Kill() })
		r.config.Log.Debug("the command was stopped", "uuid", request.UUID, "end", <-exited)
		timer.Stop()
	}
	killGroup(group)
	streams.finish()
	return err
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
