package store

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
)

const childDirVariable = "TITANIC_TEST_CHILD_DIR"

// child returns a command that runs the calling test again, where childDir gives dir.
func child(t *testing.T, dir string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), childDirVariable+"="+dir)
	return cmd
}

func childDir() string { return os.Getenv(childDirVariable) }

func TestFileSizeLimit(t *testing.T) {
	t.Parallel()
	if dir := childDir(); dir != "" {
		must(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 3<<20 + 123, Max: 3<<20 + 123}))
		checkFullDisk(t, openAt(t, dir, realHooks()))
		return
	}
	dir := t.TempDir()
	testkit.Output(t, child(t, dir))
	if report := wantSound(t, nil, dir); report.Jobs < 100 {
		t.Errorf("only %d jobs are stored", report.Jobs)
	}
}

// acknowledgements is the last thing acknowledged of each job.
type acknowledgements map[uuid.UUID]string

// churn takes jobs through their lives until a write fails, and reports each
// acknowledgement, and each close before it is asked for.
func churn(s *Bolt, report func(id uuid.UUID, event string)) error {
	ctx := context.Background()
	for n := 0; ; n++ {
		id, err := trySubmit(s, one("churn", "request"))
		if err != nil {
			return err
		}
		if report(id, "stored"); n%3 == 0 {
			continue
		}
		if err := s.Settle(ctx, []Outcome{{ID: id, Reply: [][]byte{id[:]}}}); err != nil {
			return err
		}
		if report(id, "done"); n%3 == 1 {
			continue
		}
		report(id, "closing")
		if err := s.Forget(ctx, []uuid.UUID{id}); err != nil {
			return err
		}
		report(id, "closed")
	}
}

// broken counts the acknowledgements that a store does not honour.
func (a acknowledgements) broken(t *testing.T, s *Bolt) (count int) {
	for id, event := range a {
		_, reply, err := s.Reply(t.Context(), id)
		if event == "stored" && err != nil || event == "closed" && err == nil ||
			event == "done" && (len(reply) != 1 || string(reply[0]) != string(id[:])) {
			count++
		}
	}
	return count
}

func TestKillLosesNothingAcknowledged(t *testing.T) {
	t.Parallel()
	if dir := childDir(); dir != "" {
		s := openAt(t, dir, realHooks())
		id := submit(t, s, one("slow", "request"))
		claimAll(t, s, "slow")
		testkit.Until(t, "the attempt is written", func() bool {
			s.mu.Lock()
			defer s.mu.Unlock()
			return s.claims.byID[id].persisted
		})
		failed := make(chan error)
		for range 8 {
			go func() { failed <- churn(s, func(id uuid.UUID, event string) { fmt.Println(id, event) }) }()
		}
		t.Fatal(<-failed)
	}
	const kills = 3
	dir, acknowledged := t.TempDir(), acknowledgements{}
	for round := range kills {
		cmd := child(t, dir)
		output, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		for lines, n := bufio.NewScanner(output), 0; lines.Scan(); n++ {
			var id, event string
			if _, err := fmt.Sscan(lines.Text(), &id, &event); err != nil || uuid.Validate(id) != nil {
				t.Errorf("the child says: %s", lines.Text())
				continue
			}
			if acknowledged[uuid.MustParse(id)] = event; n == 200+37*round {
				must(t, cmd.Process.Kill())
			}
		}
		wantError(t, cmd.Wait(), "killed")
	}
	s := openAt(t, dir, realHooks())
	if broken := acknowledged.broken(t, s); broken > 0 {
		t.Errorf("%d of %d jobs are not as acknowledged", broken, len(acknowledged))
	}
	page, err := s.List(t.Context(), Filter{Service: "slow", Limit: kills})
	must(t, err)
	job := slices.MinFunc(page.Jobs, func(a, b Job) int { return a.CreatedAt.Compare(b.CreatedAt) })
	if job.State.Final() || job.Attempts != kills || job.Recoveries != kills {
		t.Errorf("the job that ran at each kill is %s with %d attempts", job.State, job.Attempts)
	}
	wantSound(t, s, dir)
}
