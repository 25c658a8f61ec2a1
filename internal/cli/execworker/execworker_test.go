package execworker

import (
	"cmp"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdpworker"
)

// TestMain lets the test binary play the guard, and a child that leaves its group.
func TestMain(m *testing.M) {
	switch os.Args[len(os.Args)-1] {
	case "guard":
		Guard(os.Stdin)
		syscall.Exit(0) // spares the race detector's pause at exit
	case "daemon":
		daemon := exec.CommandContext(context.Background(), "sleep", "60")
		daemon.Stdin, daemon.Stdout, daemon.Stderr = os.Stdin, os.Stdout, os.Stderr
		daemon.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
		if daemon.Start() == nil {
			_, _ = os.Stdout.WriteString(strconv.Itoa(daemon.Process.Pid))
		}
		syscall.Exit(0)
	default:
		m.Run()
	}
}

func newRunner(t *testing.T, config Config) *Runner {
	t.Helper()
	config.Guard, config.Log = []string{os.Args[0], "guard"}, testkit.Log(t)
	config.MaxOutput = cmp.Or(config.MaxOutput, 16<<20)
	runner, err := New(config)
	testkit.Must(t, err)
	t.Cleanup(runner.Close)
	return runner
}

func script(text string, args ...string) Config {
	return Config{Args: append([]string{"sh", "-c", text}, args...)}
}

func run(t *testing.T, config Config, frames ...string) (string, error) {
	t.Helper()
	reply, err := newRunner(t, config).Handle(testkit.Context(t), &mdpworker.Request{Body: testkit.Frames(frames...)})
	if err == nil && len(reply) != 1 {
		t.Fatalf("the reply has %d frames", len(reply))
	}
	return strings.Join(testkit.Strings(reply), ""), err
}

func TestBytesPassUnchanged(t *testing.T) {
	large := strings.Repeat("0123456789", 1<<19)
	for _, c := range []struct {
		args, frames []string
		want         string
	}{
		{[]string{"cat"}, []string{"a\x00", "", "\xff\r\n"}, "a\x00\xff\r\n"},
		{[]string{"cat"}, []string{large}, large},
		{[]string{"true"}, []string{large}, ""},
		{[]string{"printf", "%s", "$HOME; * `id`"}, nil, "$HOME; * `id`"},
	} {
		if got, err := run(t, Config{Args: c.args}, c.frames...); err != nil || got != c.want {
			t.Errorf("%q gave %.40q, %v", c.args, got, err)
		}
	}
}

func TestFailures(t *testing.T) {
	for text, want := range map[string]struct {
		reason    string
		permanent bool
	}{
		"echo out; echo bad input >&2; exit 65": {"bad input", true},
		"exit 65":                               {"exit status 65", true},
		"echo busy >&2; exit 1":                 {"busy", false},
		"echo so far >&2; kill -KILL $$":        {"so far\nsignal: killed", false},
	} {
		if _, err := run(t, script(text)); err == nil || err.Error() != want.reason || mdpworker.IsPermanent(err) != want.permanent {
			t.Errorf("%s: got %v", text, err)
		}
	}
	_, err := run(t, script("cat >&2; exit 1"), "the start"+strings.Repeat("é", 1<<20)+"the end")
	testkit.Same(t, err.Error(), "the start"+strings.Repeat("é", 495)+"\n[... 2094170 bytes cut ...]\n"+strings.Repeat("é", 996)+"the end")
	whole := strings.Repeat("é", (headSize+tailSize)/2-1)
	_, err = run(t, script("cat >&2; exit 1"), "a"+whole+"z")
	testkit.Same(t, err.Error(), "a"+whole+"z")
}

func TestOutputIsBounded(t *testing.T) {
	if got, err := run(t, Config{Args: []string{"cat"}, MaxOutput: 3}, "abc"); got != "abc" || err != nil {
		t.Errorf("at the limit: %q, %v", got, err)
	}
	for _, program := range []string{"cat", "yes"} {
		if _, err := run(t, Config{Args: []string{program}, MaxOutput: 3}, "abcd"); !mdpworker.IsPermanent(err) || !strings.Contains(err.Error(), "over 3 bytes") {
			t.Errorf("%s: got %v", program, err)
		}
	}
}

func TestTheJobsIdentityIsNeverInherited(t *testing.T) {
	t.Setenv(uuidVariable, "stale")
	t.Setenv(attemptVariable, "9")
	t.Setenv(checkpointVariable, "stale")
	t.Setenv(metaVariable, "stale")
	t.Setenv("OTHER", "kept")
	runner := newRunner(t, script(`printf %s "${TITANIC_UUID-unset} ${TITANIC_ATTEMPT-unset} ${TITANIC_CHECKPOINT-unset} ${TITANIC_META-unset} $OTHER"`))
	for want, request := range map[string]*mdpworker.Request{
		"abc 1  {} kept":               {UUID: "abc", Attempt: 1},
		`abc 2 $(row) {"a":"b"} kept`:  {UUID: "abc", Attempt: 2, Checkpoint: "$(row)", Meta: map[string]string{"a": "b"}},
		"unset unset unset unset kept": {},
	} {
		if reply, err := runner.Handle(t.Context(), request); err != nil || string(reply[0]) != want {
			t.Errorf("got %q, %v; want %q", reply, err, want)
		}
	}
}

func TestAChildThatHoldsThePipesIsKilled(t *testing.T) {
	pid, err := run(t, script(`sleep 60 & printf $!`))
	testkit.Must(t, err)
	bintest.AwaitDeath(t, pid)
}

func TestADaemonThatHoldsThePipesDelaysNoReply(t *testing.T) {
	text, err := run(t, Config{Args: []string{os.Args[0], "daemon"}}, strings.Repeat("unread", 1<<20))
	testkit.Must(t, err)
	pid, err := strconv.Atoi(text)
	testkit.Must(t, err)
	testkit.Must(t, syscall.Kill(pid, syscall.SIGKILL))
}

func TestAStoppedCommandGivesNoReply(t *testing.T) {
	for _, trap := range []string{`trap 'echo half; exit 0' TERM`, `trap '' TERM`} {
		file := filepath.Join(t.TempDir(), "pid")
		runner := newRunner(t, script(trap+`; sleep 60 & echo $! > "$0"; wait`, file))
		ctx, cancel := context.WithCancel(t.Context())
		ended := make(chan error)
		go func() {
			_, err := runner.Handle(ctx, &mdpworker.Request{})
			ended <- err
		}()
		pid := bintest.AwaitLines(t, file, 1)[0]
		cancel()
		if err := testkit.Receive(t, "the end", ended); err == nil || mdpworker.IsPermanent(err) || !strings.Contains(err.Error(), "stopped") {
			t.Errorf("%s: got %v", trap, err)
		}
		bintest.AwaitDeath(t, pid)
	}
}

func TestTimeLimit(t *testing.T) {
	_, err := run(t, Config{Args: []string{"sleep", "60"}, TimeLimit: 20 * time.Millisecond})
	testkit.WantError(t, err, "--time-limit of 20ms")
	testkit.Same(t, mdpworker.IsPermanent(err), false)
}

func TestControlLinesDecideTheOutcome(t *testing.T) {
	for text, want := range map[string]string{
		`say progress half; say; printf ok`:                        `"reply":["ok"]`,
		`say snooze 1d`:                                            `"snooze":"24h0m0s"`,
		`printf 'snooze 0s' >&$TITANIC_FD; exit 1`:                 `"snooze":"0s"`,
		`say snooze 1m; exit 65`:                                   `"fail":"exit status 65"`,
		`say snooze 1m; kill -KILL $$`:                             `"retry":"signal: killed"`,
		`say retry-after 5s; echo busy >&2; exit 1`:                `"retry":"busy","after":"5s"`,
		`say retry-after 5s; printf ok`:                            `"reply":["ok"]`,
		`say snoze 1m`:                                             `"retry":"the command wrote a bad line`,
		`say snooze soon`:                                          `descriptor: snooze: `,
		`say checkpoint "$(head -c 200000 /dev/zero | tr '\0' x)"`: `the checkpoint is too long`,
		`say checkpoint 1; say sync; head -n 1 <&$TITANIC_FD`:      `"reply":["error: the worker holds no lease`,
		`sleep 60 >/dev/null 2>&1 & printf ok`:                     `"reply":["ok"]`,
	} {
		reply, err := newRunner(t, script(`say() { echo "$*" >&$TITANIC_FD; }; `+text)).Handle(testkit.Context(t), &mdpworker.Request{})
		testkit.WantText(t, string(wire.WorkRequest{Outcomes: []wire.Outcome{leaseholder.Outcome(reply, err)}}.AppendJSON(nil)), want)
	}
}

func TestOnlyTheLastWholeCheckpointIsSaved(t *testing.T) {
	var saved []string
	var answers strings.Builder
	c := &control{answers: &answers, log: testkit.Log(t), save: func(text string) error {
		saved = append(saved, text)
		return nil
	}}
	for _, data := range []string{"checkpoint 1\ncheckpoint 2\nsync\ncheckpoint 3\ncheckpoint  4 \ncheck", "point 5\n", "checkpoint 6"} {
		_, err := c.Write([]byte(data))
		testkit.Must(t, err)
	}
	c.end()
	testkit.Same(t, saved, []string{"2", " 4 ", "5"})
	testkit.Same(t, answers.String(), "ok\n")
}

func TestAProgramThatCannotStartIsTheWorkersFault(t *testing.T) {
	file := filepath.Join(t.TempDir(), "program")
	testkit.Must(t, os.WriteFile(file, []byte("#!/no/such/shell\n"), 0o700))
	if _, err := run(t, Config{Args: []string{file}}); !leaseholder.IsWorkerFault(err) {
		t.Errorf("got %v", err)
	}
}

func TestASignalThatReachesTheProgramFirstIsAShutdown(t *testing.T) {
	stopping, file := make(chan struct{}), filepath.Join(t.TempDir(), "pid")
	config := script(`echo $$ > "$0"; kill -TERM $$`, file)
	config.Stopping = stopping
	runner, ended := newRunner(t, config), make(chan error)
	go func() {
		_, err := runner.Handle(t.Context(), &mdpworker.Request{})
		ended <- err
	}()
	bintest.AwaitDeath(t, bintest.AwaitLines(t, file, 1)[0])
	close(stopping)
	testkit.WantIs(t, testkit.Receive(t, "the end", ended), mdpworker.ErrShutdown)
}
