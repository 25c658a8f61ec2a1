package main

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestMain(m *testing.M) {
	workIfAsked()
	bintest.Main(m)
}

func shortPlan(t *testing.T, layout topology) plan {
	return plan{titanic: bintest.Path(), dir: t.TempDir(), topology: layout, seed: 1, clients: 8, jobs: 500, faults: 4, stallTimeout: 3 * testkit.Timeout}
}

func mustTry(t *testing.T, p plan) result {
	t.Helper()
	r, err := trial(t.Context(), p)
	testkit.Must(t, err)
	t.Logf("%d jobs, %d runs, %v of them live, %+v in %v", r.jobs, r.runs, r.liveRuns, r.faultCounts, r.took.Round(time.Millisecond))
	return r
}

func expectBroken(t *testing.T, r result, promises ...promise) {
	t.Helper()
	for _, p := range promises {
		if !slices.ContainsFunc(r.violations, func(v violation) bool { return v.promise == p }) {
			t.Errorf("the checker missed %q, and found:\n%s", p, describe(r.violations))
		}
	}
}

func TestPromisesHoldUnderFaults(t *testing.T) {
	t.Parallel()
	for _, layout := range topologies {
		t.Run(layout.name, func(t *testing.T) {
			t.Parallel()
			p := shortPlan(t, layout)
			r := mustTry(t, p)
			if len(r.violations) > 0 {
				t.Errorf("promises were broken:\n%s", describe(r.violations))
				showLogs(t, p.dir)
			}
			if r.jobs < p.jobs || r.faults() < p.faults || len(r.liveRuns) == 0 || layout.name == "star" && r.failovers == 0 {
				t.Error("the trial fell short of its plan")
			}
		})
	}
}

func showLogs(t *testing.T, dir string) {
	paths, err := filepath.Glob(filepath.Join(dir, "*.log"))
	testkit.Must(t, err)
	for _, path := range paths {
		log := testkit.ReadFile(t, path)
		t.Logf("%s ends:\n%s", filepath.Base(path), log[max(0, len(log)-3000):])
	}
}

// A real server whose data goes back in time is what a missing sync looks like.
func TestCheckerCatchesRolledBackData(t *testing.T) {
	t.Parallel()
	p := shortPlan(t, topologies[0])
	var snapshot []byte
	p.tamper = func(dir string) (err error) {
		path := filepath.Join(dir, "titanic.db")
		if snapshot == nil {
			snapshot, err = os.ReadFile(path)
			return err
		}
		return os.WriteFile(path, snapshot, 0o600)
	}
	expectBroken(t, mustTry(t, p), nothingLost)
}

// A real server that is not asked for a promise does not keep it.
func TestCheckerCatchesWhatWasNotAskedFor(t *testing.T) {
	t.Parallel()
	p := shortPlan(t, topologies[0])
	p.workload, p.jobs, p.faults = misrecorded, 1000, 0
	expectBroken(t, mustTry(t, p), oneHolder, staysCancelled, afterParents, inOrder)
}
