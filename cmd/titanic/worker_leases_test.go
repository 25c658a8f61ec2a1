package main

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/tsp"
)

func TestACancelKillsTheCommandsGroup(t *testing.T) {
	r := newRig(t)
	file := r.scratch()
	worker := r.worker("s", `trap '' TERM; echo "progress 3 of 10" >&3; sleep 60 & printf '%s\n' $$ $! > "$FILE"; wait`, "--name", "night-shift")
	id := r.submit("s", "x")
	pids := bintest.AwaitLines(t, file, 2)
	testkit.Until(t, "the progress shows", func() bool { return strings.Contains(r.print("show "+id), "3 of 10") })
	r.print("cancel " + id)
	for _, pid := range pids {
		bintest.AwaitDeath(t, pid)
	}
	r.print("show "+id, "night-shift", "cancelled")
	worker.Stop().Want(t, 0, "uuid="+id+" reason=cancelled")
}

func TestACommandSnoozesAndResumesFromItsCheckpoint(t *testing.T) {
	r := newRig(t)
	r.worker("s", `case $TITANIC_CHECKPOINT in
		"") printf 'checkpoint one\nsync\n' >&3; read -r answer <&3; [ "$answer" = ok ] && echo "snooze 1ms" >&3 ;;
		one) printf 'checkpoint two\nretry-after 0s\n' >&3; exit 1 ;;
		*) printf %s "$TITANIC_ATTEMPT $TITANIC_CHECKPOINT" ;;
	esac`)
	r.prints(r.run("submit", "s", "x", "--wait", "--max-attempts", "2"), "2 two")
}

func TestEveryKindOfStopSpendsNoAttempt(t *testing.T) {
	for name, stop := range map[string]func(*testing.T, *bintest.Process, int){
		"the command's signal is first": func(t *testing.T, worker *bintest.Process, command int) {
			testkit.Must(t, syscall.Kill(command, syscall.SIGTERM))
			worker.Stop().Want(t, 0)
		},
		"SIGHUP, and a command that handles its signal": func(t *testing.T, worker *bintest.Process, command int) {
			worker.Signal(syscall.SIGHUP)
			worker.Await("stopping")
			testkit.Must(t, syscall.Kill(command, syscall.SIGUSR1))
			worker.Wait().Want(t, 0)
		},
		"a second signal": func(t *testing.T, worker *bintest.Process, _ int) {
			worker.Signal(syscall.SIGINT)
			worker.Await("stopping")
			worker.Stop().Want(t, 128+int(syscall.SIGTERM))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			file := r.scratch()
			worker := r.worker("s", `trap 'exit 1' USR1; sleep 60 >/dev/null 2>&1 & echo $$ > "$FILE"; wait`)
			id := r.submit("s", "x", "--max-attempts", "1")
			command, err := strconv.Atoi(bintest.AwaitLines(t, file, 1)[0])
			testkit.Must(t, err)
			stop(t, worker, command)
			r.worker("s", `printf %s "$TITANIC_ATTEMPT"`)
			r.prints(r.run("reply", id, "--wait"), "1")
		})
	}
}

func TestACommandThatCannotStartSpendsNoAttempt(t *testing.T) {
	r := newRig(t)
	file := r.scratch()
	testkit.Must(t, os.WriteFile(file, []byte("#!/no/such/shell\n"), 0o700))
	worker := r.start("", "worker", "s", "--", file)
	id := r.submit("s", "x", "--max-attempts", "1")
	worker.Await("cannot start the command")
	r.worker("s", "cat")
	r.prints(r.run("reply", id, "--wait"), "x")
}

// shell runs a script with the rig's settings until the test ends.
func (r *rig) shell(script string, args ...string) {
	cmd := exec.CommandContext(r.t.Context(), "sh", append([]string{"-c", script}, args...)...)
	cmd.Env = append(append(os.Environ(), r.env...), "no_proxy=*", "TMPDIR="+r.t.TempDir())
	cmd.Stderr, cmd.SysProcAttr = r.t.Output(), &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	testkit.Must(r.t, cmd.Start())
	r.t.Cleanup(func() { _ = cmd.Wait() })
}

func TestAShortageOfDescriptorsSpendsNoAttempt(t *testing.T) {
	r := newRig(t)
	ids := r.submitMany("s", 24, tsp.Options{MaxAttempts: 1})
	r.shell(`ulimit -n 160; exec "$0" worker s --concurrency 16 -- sleep 0.4`, bintest.Path())
	for _, id := range ids {
		_, err := r.client.Wait(testkit.Context(t), id)
		testkit.Must(t, err)
	}
}

func TestACommandKeepsTheDescriptorsThatItInherits(t *testing.T) {
	r := newRig(t)
	file := r.scratch()
	r.shell(`exec "$0" worker s -- sh -c 'echo "control is $TITANIC_FD" >&3' 3> "$FILE"`, bintest.Path())
	r.submit("s", "x")
	testkit.Same(t, bintest.AwaitLines(t, file, 1), []string{"control is 4"})
}

func TestTheManualsWorkerInCurl(t *testing.T) {
	r := newRig(t)
	for _, tool := range []string{"curl", "jq"} {
		_, err := exec.LookPath(tool)
		testkit.Must(t, err)
	}
	_, script, _ := strings.Cut(testkit.ReadFile(t, "../../docs/long-jobs.md"), "## A worker in curl")
	r.shell(strings.TrimPrefix(strings.Split(script, "```")[1], "sh"), "worker", r.URL)
	r.prints(r.run("submit", "upper", `all "aboard"`, "--wait"), `ALL "ABOARD"`)
}
