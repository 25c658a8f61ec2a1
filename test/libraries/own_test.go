package libraries

import (
	"context"
	"os/exec"
	"regexp"
	"testing"
	"time"
)

// runOwnTests runs the tests that a library has in its own language, for what the others
// lack. They get a server with small limits in SERVER_URL, and must print something that matches ran.
func runOwnTests(t *testing.T, ran string, command ...string) {
	s := newScenario(t, nil)
	s.serve("--max-size", "1MiB", "--max-reply-size", "1MiB")
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	tests := exec.CommandContext(ctx, command[0], command[1:]...)
	tests.Env, tests.WaitDelay = append(tests.Environ(), "SERVER_URL="+s.url), time.Second
	if output, err := tests.CombinedOutput(); err != nil || !regexp.MustCompile(ran).Match(output) {
		t.Errorf("%v\n%s", err, output)
	}
}
