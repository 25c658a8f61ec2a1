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
	"unicode/utf8"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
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
	_, err := run(t, script("cat >&2; exit 1"), strings.Repeat("é", 1<<20)+"the end")
	if reason := err.Error(); len(reason) > tailSize || !strings.HasSuffix(reason, "éthe end") || !utf8.ValidString(reason) {
		t.Errorf("the reason has %d bytes: %.20q", len(reason), reason)
	}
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
	t.Setenv("OTHER", "kept")
	runner := newRunner(t, script(`printf %s "${TITANIC_UUID-unset} ${TITANIC_ATTEMPT-unset} $OTHER"`))
	for want, request := range map[string]*mdpworker.Request{"abc 2 kept": {UUID: "abc", Attempt: 2}, "unset unset kept": {}} {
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
