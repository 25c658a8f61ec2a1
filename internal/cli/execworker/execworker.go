// Package execworker runs a program for each request, and leaves no process behind.
package execworker

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/mdpworker"
)

const (
	exitDataError = 65 // EX_DATAERR: the request can never succeed

	uuidVariable, attemptVariable    = "TITANIC_UUID", "TITANIC_ATTEMPT"
	checkpointVariable, metaVariable = "TITANIC_CHECKPOINT", "TITANIC_META"
	controlVariable                  = "TITANIC_FD"
	firstExtraFile                   = 3

	// termGrace is the time from SIGTERM to SIGKILL. It is stopGrace when the
	// server has stopped the job, as a retry may start at any moment.
	termGrace, stopGrace = 2 * time.Second, time.Second
	// signalLag is how long the worker's own signal may come after a program has
	// died of one, and handledSignalLag after any other failure.
	signalLag, handledSignalLag = time.Second, 50 * time.Millisecond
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
	// Stopping is closed when the worker starts to stop.
	Stopping <-chan struct{}
	Log      *slog.Logger
}

// Runner runs one program, for any number of requests at once.
type Runner struct {
	config Config
	path   string
	env    []string
	guard  *guard

	running atomic.Int64 // programs
	killed  context.Context
	kill    context.CancelFunc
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
		return slices.Contains([]string{uuidVariable, attemptVariable, checkpointVariable, metaVariable, controlVariable}, name)
	})
	inheritedFiles() // before libzmq opens any
	r := &Runner{config: config, path: path, env: env, guard: guard}
	r.killed, r.kill = context.WithCancel(context.Background())
	return r, nil
}

// inheritedFiles returns the descriptors from 3 on that the worker was started
// with. Programs inherit them, so the control socket comes after.
var inheritedFiles = sync.OnceValue(func() (files []*os.File) {
	for fd := uintptr(firstExtraFile); ; fd++ {
		if flags, err := unix.FcntlInt(fd, unix.F_GETFD, 0); err != nil || flags&unix.FD_CLOEXEC != 0 {
			return slices.Clip(files)
		}
		files = append(files, os.NewFile(fd, "inherited"))
	}
})

// Close ends the guard.
func (r *Runner) Close() { r.guard.close() }

// Kill ends the running programs at once, and those that start later.
func (r *Runner) Kill() { r.kill() }

// Handle is an mdpworker.Handler. The request's frames, joined, are the
// program's stdin, and its stdout is the reply's one frame.
func (r *Runner) Handle(ctx context.Context, request *mdpworker.Request) ([][]byte, error) {
	if strings.ContainsRune(request.Checkpoint, 0) {
		return nil, fmt.Errorf("the job's checkpoint has a NUL, which %s cannot hold; run it on the kind of worker that saved that", checkpointVariable)
	}
	log := r.config.Log
	if request.UUID != "" {
		log = log.With("uuid", request.UUID, "attempt", request.Attempt)
	}
	control := newControl(ctx, request, log)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if limit := r.config.TimeLimit; limit > 0 {
		timer := time.AfterFunc(limit, func() { cancel(fmt.Errorf("the command ran longer than the worker's --time-limit of %v", limit)) })
		defer timer.Stop()
	}
	tooLong := fmt.Errorf("the command wrote over %d bytes; write less, or raise --max-reply-size", r.config.MaxOutput)
	stdout := &limitedBuffer{limit: r.config.MaxOutput, onFull: func() { cancel(tooLong) }}
	var stderr reasonBuffer
	log.Debug("starting the command")
	err := r.run(ctx, request, stdout, &stderr, control)
	if leaseholder.IsWorkerFault(err) {
		return nil, err
	}

	exit, ended := errors.AsType[*exec.ExitError](err)
	exited := ended && exit.Exited()
	hopeless := exited && exit.ExitCode() == exitDataError
	switch {
	case stdout.full:
		err, hopeless = tooLong, true
	case hopeless:
	case control.snooze != nil && control.err == nil && (err == nil || exited):
		log.Debug("the command snoozed", "delay", *control.snooze)
		return nil, mdpworker.Snooze(*control.snooze)
	case ended && r.stoppedToo(exit):
		err, exited = fmt.Errorf("%w: %w", mdpworker.ErrShutdown, err), false
	case control.err != nil && (err == nil || exited):
		err, exited = control.err, false
	case err == nil:
		log.Debug("the command succeeded", "stderr", stderr.String())
		return [][]byte{stdout.data}, nil
	}
	if !errors.Is(err, mdpworker.ErrShutdown) && !errors.Is(err, mdpworker.ErrCancelled) {
		log.Warn("the command failed", "error", err) // stderr may quote the request, so it is left out
	}
	if reason := stderr.String(); reason != "" && !stdout.full {
		if err = fmt.Errorf("%s\n%w", reason, err); exited {
			err = errors.New(reason)
		}
	}
	if hopeless {
		return nil, mdpworker.Permanent(err)
	}
	if control.retryAfter != nil {
		return nil, mdpworker.RetryAfter(*control.retryAfter, err)
	}
	return nil, err
}

// stoppedToo reports whether the worker is stopping, when its signal may have
// reached the program as well. The program's end can be seen first, and one that
// handles the signal can end with any status.
func (r *Runner) stoppedToo(exit *exec.ExitError) bool {
	signal := syscall.Signal(exit.ExitCode() - 128) // as shells report it
	if status, ok := exit.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		signal = status.Signal()
	}
	wait := handledSignalLag
	if signal == syscall.SIGTERM || signal == syscall.SIGINT || signal == syscall.SIGHUP {
		wait = signalLag
	}
	select {
	case <-r.config.Stopping:
		return true
	case <-time.After(wait):
		return false
	}
}
