package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/tsp"
)

const noSuchJob = "00000000000000000000000000000000"

func TestSubmitReplyClose(t *testing.T) {
	r := newRig(t)
	uuid := strings.TrimSpace(r.start("two\nlines\x00\x1b", "submit", "upper").Wait().Want(t, 0).Stdout)
	r.run("reply", uuid).Want(t, exitPending, "still pending")
	r.run("reply", uuid, "--wait", "1ms").Want(t, exitPending)
	r.run("reply", "--wait=200ms", uuid).Want(t, exitPending)
	r.worker("upper", "tr a-z A-Z")
	for _, args := range [][]string{{"--wait", uuid}, {uuid, "--wait", "20s"}, {"--wait", "1ms", strings.ToUpper(uuid)}, {uuid, "--wait", "0"}, {uuid}} {
		r.prints(r.run(append([]string{"reply"}, args...)...), "TWO\nLINES\x00\x1b")
	}
	r.prints(r.run("close", uuid, noSuchJob), "")
	r.run("reply", uuid).Want(t, exitUnknown, uuid)
	r.run("reply", "--wait", noSuchJob).Want(t, exitUnknown)
}

func TestCancel(t *testing.T) {
	r := newRig(t, func(s *config.Settings) { s.Freelance = []string{testkit.AnyPort} })
	first, second := r.submit("s", "a"), r.submit("s", "b", "--time-limit", "1d")
	r.run("cancel", first, "junk").Want(t, exitUsage, "no job was cancelled")
	testkit.Same(t, r.status(first).State, tsp.StatePending)
	r.run("cancel", noSuchJob, first).Want(t, exitUnknown, noSuchJob)
	r.prints(r.run("cancel", first, second, "--freelance", r.Freelance), "")
	for _, uuid := range []string{first, second} {
		r.run("reply", uuid).Want(t, exitFailed, "failed: cancelled")
	}
}

func TestSubmitWaitInEveryPosition(t *testing.T) {
	r := newRig(t)
	r.worker("echo", "cat")
	for args, want := range map[string]string{
		"echo a b --wait": "ab", "--wait echo a": "a", "echo --wait a": "a", "--wait 20s echo a": "a", "echo a --wait=20s": "a",
		"echo --wait 20s": "stdin", "echo 20s --wait": "20s", "echo --wait -- 20s --wait 1s": "20s--wait1s",
	} {
		r.prints(r.start("stdin", strings.Fields("submit "+args)...).Wait().Want(t, 0, "waiting for job "), want)
	}
}

func TestSubmitWaitOutlastsARestartAndTellsTheUUID(t *testing.T) {
	r := newRig(t)
	interrupted, patient := r.start("", "submit", "echo", "a", "--wait"), r.start("", "submit", "echo", "b", "--wait")
	interrupted.Await("\n")
	patient.Await("\n")
	uuid := strings.TrimSpace(strings.TrimPrefix(interrupted.Stderr(), "waiting for job "))
	interrupted.Signal(syscall.SIGINT)
	interrupted.Wait().Want(t, exitPending, "titanic reply "+uuid+" --wait")
	r.run("submit", "echo", "c", "--wait", "50ms").Want(t, exitPending, "titanic reply ")
	r.Restart()
	r.worker("echo", "cat")
	r.prints(patient.Wait(), "b")
	r.prints(r.run("reply", uuid, "--wait"), "a")
}

func TestSubmitOptions(t *testing.T) {
	r := newRig(t, func(s *config.Settings) {
		s.MaxSize = 10
		s.Services = map[string]config.Service{"late": {Defaults: tsp.Options{Delay: time.Hour}}}
	})
	uuid := r.submit("s", "a", "--key", "k", "--priority", "-3", "--max-attempts", "2", "--run-at", "2100-01-02T03:04:05Z", "--ttl", "1d")
	if s := r.status(uuid); s.Priority != -3 || s.MaxAttempts != 2 || s.RunAt.Year() != 2100 || s.ExpiresAt.Sub(s.CreatedAt) != 24*time.Hour {
		t.Errorf("the job is %+v", s)
	}
	testkit.Same(t, r.submit("s", "a", "--key", "k"), uuid)
	r.run("submit", "s", "b", "--key", "k").Want(t, exitError, "different body")
	r.run("submit", "s", "eleven bytes").Want(t, exitError, "too-large")
	testkit.Same(t, r.status(r.submit("late", "a")).State, tsp.StateScheduled)
	testkit.Same(t, r.status(r.submit("late", "a", "--delay", "0s")).State, tsp.StatePending)
}

func TestSubmitTimeoutIsTheJobsOwn(t *testing.T) {
	r := newRig(t)
	r.worker("slow", "sleep 1", "--concurrency", "2")
	r.run("submit", "slow", "a", "--wait", "--max-attempts", "1", "--timeout", "50ms").Want(t, exitFailed)
	r.env = append(r.env, "TITANIC_TIMEOUT=50ms")
	r.run("submit", "slow", "a", "--wait", "--max-attempts", "1").Want(t, 0)
}

func TestSubmitLines(t *testing.T) {
	r := newRig(t)
	var input strings.Builder
	for i := range 2500 {
		fmt.Fprintf(&input, "line %d\r\n", i)
	}
	first := r.start(input.String(), "submit", "many", "--lines", "--key", "k").Wait()
	r.prints(r.start(input.String(), "submit", "many", "--lines", "--key", "k").Wait(), first.Stdout)
	uuids := strings.Fields(first.Stdout)
	if len(uuids) != 2500 || first.Stderr != "" {
		t.Fatalf("%d UUIDs, and on stderr %q", len(uuids), first.Stderr)
	}
	r.prints(r.run(append([]string{"close"}, uuids[:2499]...)...), "")
	r.worker("many", `read -r line; [ "$line" != bad ] || { echo no >&2; exit 65; }; echo "<$line>"`)
	r.prints(r.run("reply", uuids[2499], "--wait"), "<line 2499>\n")

	testkit.Same(t, r.start("a\nbad\nc", "submit", "many", "--lines", "--wait").Wait().Want(t, exitFailed, "line 2: ", "1 of 3 jobs failed").Stdout, "<a>\n\n<c>\n")
	result := r.start("a\nb", "submit", "absent", "--lines", "--wait", "50ms").Wait().Want(t, exitPending, "these jobs are stored")
	r.status(strings.Split(result.Stderr, "\n")[2])
}

func TestSubmitStopsReadingAtASignal(t *testing.T) {
	r := newRig(t)
	reading, writing, err := os.Pipe()
	testkit.Must(t, err)
	defer func() { _, _ = reading.Close(), writing.Close() }()
	process := bintest.Command{Args: []string{"submit", "s", "--lines"}, Env: r.env, Stdin: reading}.Start(t)
	fmt.Fprint(writing, "a\nhalf")
	process.Await("\n")
	process.Stop().Want(t, exitError, "stopped at line 2: interrupted", "lines 1 to 1 are stored")

	process = bintest.Command{Args: []string{"submit", "s"}, Env: r.env, Stdin: reading}.Start(t)
	_, err = writing.Write(make([]byte, 1<<20)) // returns once most of it is read
	testkit.Must(t, err)
	process.Stop().Want(t, exitError, "nothing is stored")
}

func TestSubmitFindsAServerInAList(t *testing.T) {
	r := newRig(t, func(s *config.Settings) { s.Freelance = []string{testkit.AnyPort} })
	r.status(r.submit("s", "a", "--broker", "ipc://nobody", "--broker", r.Endpoint))
	r.env = []string{"TITANIC_BROKER=ipc://nobody"}
	r.status(r.submit("s", "a", "--freelance", "ipc://nobody,"+r.Freelance))
}

func TestSubmitSaysWhatIsMissing(t *testing.T) {
	t.Parallel()
	noBroker := bintest.Start(t, "submit", "s", "a", "--broker", "ipc://nobody")
	noTitanic := bintest.Start(t, "reply", noSuchJob, "--wait", "--broker", servertest.StartBroker(t).Endpoint)
	noBroker.Wait().Want(t, exitError, "no broker", "ipc://nobody")
	noTitanic.Wait().Want(t, exitError, "no Titanic")
}
