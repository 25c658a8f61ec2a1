package main

import (
	"encoding/json"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/titanic/titanic/internal/cli/load"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func benchLeftNothing(t *testing.T, s *rig) {
	t.Helper()
	s.Stop()
	st, err := store.Open(t.Context(), s.Settings.Data, store.Options{})
	testkit.Must(t, err)
	services, err := st.Services(t.Context())
	testkit.Must(t, err)
	testkit.Must(t, st.Close())
	testkit.Same(t, len(services), 0)
}

func TestBenchMeasuresEachWorkAndCleansUp(t *testing.T) {
	s := newRig(t)
	output := bintest.Run(t, "bench", "--broker", s.Endpoint, "--jobs", "20", "--clients", "2", "--size", "1KiB", "--json").Want(t, 0).Stdout
	var rows []benchRow
	testkit.Must(t, json.Unmarshal([]byte(output), &rows))
	if !slices.EqualFunc(rows, load.Works(), func(row benchRow, work string) bool {
		return row.Work == work && row.Jobs > 0 && row.Rate > 0 && row.P99 >= row.P50 && (row.P50 > 0) == (work != "drain")
	}) {
		t.Errorf("got %s", output)
	}
	benchLeftNothing(t, s)
}

func TestBenchCleansUpWhenInterrupted(t *testing.T) {
	s := newRig(t)
	p := bintest.Start(t, "bench", "--broker", s.Endpoint, "--for", "1h", "--clients", "2", "submit")
	testkit.Until(t, "the benchmark has jobs", func() bool {
		return strings.Contains(bintest.Run(t, "status", "--http", s.URL).Want(t, 0).Stdout, load.ServicePrefix)
	})
	p.Signal(syscall.SIGINT)
	p.Wait().Want(t, 1, "interrupted")
	benchLeftNothing(t, s)
}

func TestBenchReportsARefusalAndCleansUp(t *testing.T) {
	s := newRig(t, func(s *config.Settings) { s.MaxJobs = 5 })
	bintest.Run(t, "bench", "--broker", s.Endpoint, "--for", "1h", "submit").Want(t, 1, "500 full")
	benchLeftNothing(t, s)
}

func TestBenchOnALoneBroker(t *testing.T) {
	t.Parallel()
	endpoint := servertest.StartBroker(t).Endpoint
	table := bintest.Run(t, "bench", "--broker", endpoint, "--jobs", "20", "echo").Want(t, 0).Stdout
	if !strings.HasPrefix(table, "WORK") || !strings.Contains(table, "\necho ") {
		t.Errorf("got %s", table)
	}
	bintest.Run(t, "bench", "--broker", endpoint).Want(t, 1, "Titanic")
}
