package main

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdpclient"
)

func TestWorkerNeedsItsCommandAtTheStart(t *testing.T) {
	for command, want := range map[string]string{"no-such-command": "on PATH", "tr a-z A-Z": "no shell", t.TempDir(): "executable"} {
		bintest.Run(t, "worker", "s", "--broker", "ipc://nobody", "--", command).Want(t, exitError, command, want)
	}
}

func TestWorkerExitStatusesDecideTheJob(t *testing.T) {
	r := newRig(t, func(s *config.Settings) {
		s.Services = map[string]config.Service{"flaky": {Backoff: time.Millisecond, MaxBackoff: time.Millisecond}}
	})
	r.worker("flaky", `[ "$TITANIC_ATTEMPT" = 3 ] || { echo "not yet" >&2; exit 1; }; printf %s "$TITANIC_UUID"`)
	id := r.submit("flaky", "a", "--envelope")
	r.prints(r.run("reply", id, "--wait"), id)
	r.run("submit", "flaky", "a", "--wait", "--max-attempts", "2").Want(t, exitFailed, "not yet")

	picky := r.worker("picky", "cat >&2; exit 65")
	id = r.submit("picky", "private\x1b[2J")
	r.run("reply", id, "--wait").Want(t, exitFailed, `failed: private\x1b[2J`)
	if status := r.status(id); status.Attempts != 1 || status.LastError != "private\x1b[2J" {
		t.Errorf("the job is %+v", status)
	}
	if log := picky.Stop().Want(t, 0, "exit status 65").Stderr; strings.Contains(log, "private") {
		t.Errorf("the log shows the request:\n%s", log)
	}
	r.worker("chatty", "yes", "--max-reply-size", "1KiB")
	r.run("submit", "chatty", "a", "--wait").Want(t, exitFailed, "over 1024 bytes")
}

func TestWorkerFinishesItsCommandsAtSIGTERM(t *testing.T) {
	r := newRig(t)
	file := r.scratch()
	worker := r.worker("s", `echo >> "$FILE"; until [ -e "$FILE.go" ]; do sleep 0.05; done; cat`, "--concurrency", "3")
	ids := []string{r.submit("s", "x"), r.submit("s", "x"), r.submit("s", "x")}
	bintest.AwaitLines(t, file, 3)
	worker.Signal(syscall.SIGTERM)
	worker.Await("stopping")
	testkit.Must(t, os.WriteFile(file+".go", nil, 0o600))
	worker.Wait().Want(t, 0)
	for _, id := range ids {
		r.prints(r.run("reply", id, "--wait"), "x")
	}
}

func TestWorkerLeavesNoOrphans(t *testing.T) {
	for name, end := range map[string]func(*testing.T, *bintest.Process){
		"grace is over": func(t *testing.T, p *bintest.Process) { p.Stop().Want(t, 0) },
		"SIGKILL":       func(_ *testing.T, p *bintest.Process) { p.Signal(syscall.SIGKILL) },
		"second signal": func(t *testing.T, p *bintest.Process) {
			p.Signal(syscall.SIGINT)
			p.Await("stopping")
			p.Stop().Want(t, 128+int(syscall.SIGTERM))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			file, grace := r.scratch(), "1h"
			if name == "grace is over" {
				grace = "10ms"
			}
			worker := r.worker("s", `cat > /dev/null; sleep 60 & printf '%s\n' $$ $! > "$FILE"; wait`, "--grace", grace)
			id := r.submit("s", "x")
			pids := bintest.AwaitLines(t, file, 2)
			end(t, worker)
			for _, pid := range pids {
				bintest.AwaitDeath(t, pid)
			}
			r.worker("s", "cat")
			r.prints(r.run("reply", id, "--wait"), "x")
		})
	}
}

func TestWorkerCacheAnswersARepeatedJob(t *testing.T) {
	r := newRig(t)
	r.scratch()
	r.worker("s", `printf x >> "$FILE"; cat "$FILE"`, "--cache", "10")
	client, err := mdpclient.New(mdpclient.Config{Brokers: []string{r.Endpoint}, Timeout: testkit.Timeout})
	testkit.Must(t, err)
	defer func() { _ = client.Close() }()
	for i, want := range []string{"x", "x", "xx"} {
		envelope := jobframe.Envelope{ID: uuid.UUID{byte(1 + i/2)}, Attempt: 1 + i%2}
		if reply, err := client.Call(t.Context(), "s", jobframe.Wrap(envelope, testkit.Frames("a"))...); err != nil || string(reply[0]) != want {
			t.Errorf("%+v got %q, %v; want %q", envelope, reply, err, want)
		}
	}
}

func TestWorkerGetsPeriodicJobsFromTheFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	settings := "bind: " + testkit.FreeEndpoint(t) + "\nhttp: off\nservices: {Tick.Tock: {envelope: true}}\n" +
		"periodic: [{name: second, cron: '@every 1s', service: Tick.Tock, body: tick}]"
	testkit.Must(t, os.WriteFile(dir+"/titanic.yaml", []byte(settings), 0o600))
	env := []string{"TITANIC_CONFIG=" + dir + "/titanic.yaml"}
	bintest.Command{Args: []string{"serve"}, Env: env}.Start(t)
	bintest.Command{Args: []string{"worker", "Tick.Tock", "--", "sh", "-c", `echo "$(cat) $TITANIC_ATTEMPT" >> ticks`}, Env: env, Dir: dir}.Start(t)
	testkit.Same(t, bintest.AwaitLines(t, dir+"/ticks", 2)[:2], []string{"tick 1", "tick 1"})
}
