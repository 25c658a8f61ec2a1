package main

import (
	"errors"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

func TestWorkersAndWhatHoldsAServiceBack(t *testing.T) {
	r := newRig(t, func(s *config.Settings) { s.Services = map[string]config.Service{"db": {Concurrency: 1}} })
	r.refuse("workers", 0, "No workers")
	r.worker("db", "echo progress row 5 >&3; sleep 60", "--name", "w1", "--grace", "1ms", "--concurrency", "2")
	ids := r.submitMany("db", 2, tsp.Options{})
	testkit.Until(t, "the job's progress", func() bool { return strings.Contains(r.print("workers"), "row 5") })
	r.print("workers db", "w1 busy 1", "w1 "+ids[0].String()+" db 1")
	r.print("workers other --json", `{"workers":[]}`)
	r.print("status", "concurrency", "db: Jobs wait because its concurrency of 1 is used up.")
}

func TestPeriodicAndThroughputCommands(t *testing.T) {
	schedule, err := periodic.ParseSchedule("0 0 29 2 *", "UTC")
	testkit.Must(t, err)
	r := newRig(t, func(s *config.Settings) {
		s.Periodic = []periodic.Job{{Name: "leap", Schedule: schedule, Service: "mail", Body: testkit.Frames("x")}}
	})
	r.print("periodic", "leap mail 0 0 29 2 * (UTC)", "(in ")
	id := strings.TrimSpace(r.print("periodic --run leap"))
	r.refuse("periodic --run lepa", exitError, "no periodic job is named")
	r.refuse("periodic --run=", exitUsage)
	r.Restart()
	r.print("periodic", "ago) "+id+" pending")
	r.print("throughput mail", "FROM SUBMITTED", "Total 1 0 0")
	testkit.Same(t, len(printedJSON[api.Throughput](r, "throughput").Submitted), 288)
}

func TestGraphCommand(t *testing.T) {
	r := newRig(t)
	failed := r.finish("fetch", []string{"x"}, nil, mdpworker.Permanent(errors.New("no route\x1b[2J")))
	args := []string{"merge", "x", "--when", "ended", "--after", failed}
	parts := r.submitMany("fetch", 6, tsp.Options{Delay: testkit.Timeout * 100})
	for _, id := range parts {
		args = append(args, "--after", id.String())
	}
	merge := r.submit(args...)
	out := r.print("graph "+merge, "1 - fetch 7 jobs 6 scheduled, 1 failed", failed+` failed: no route\x1b[2J`, "2 1 merge "+merge+" * scheduled, waits for 6 of 7")
	if strings.Contains(out, parts[0].String()) {
		t.Errorf("a wide step is not folded:\n%s", out)
	}
	r.print("graph --all "+merge, parts[0].String())
	r.refuse("graph "+uuid.Max.String(), exitUnknown)
	r.refuse("graph junk", exitUsage)
}
