package httpapi

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire/api"
)

func TestStatus(t *testing.T) {
	f := start(t)
	state := reachedState()
	state.Workers = map[string]link.Presence{
		"counted": {Certainty: link.Counted}, "hinted": {Certainty: link.StandardMMI, Workers: 1},
		"left": {Certainty: link.Exact}, "titanic.request": {Certainty: link.Exact, Workers: 1},
	}
	f.state.Store(state)
	f.put("counted", 2, "abc")
	f.put("blind", 1, "x")
	status := as[api.Status](f.ask("GET /api/v1/status", "").want(200,
		`"workers":{"presence":"unknown"}`, `"workers":{"presence":"none","count":0}`, `"workers":{"presence":"some"}`))
	var names []string
	for _, service := range status.Services {
		names = append(names, service.Name)
	}
	if !slices.Equal(names, []string{"blind", "counted", "hinted"}) || status.Counts.Pending != 3 ||
		status.Services[1].Bytes != 6 || status.Disk.Allocated == 0 {
		t.Errorf("got %+v", status)
	}
	testkit.Until(t, "the oldest job's age to grow", func() bool { return f.service("counted").OldestSeconds > 0 })
}

func TestPauseStopsClaims(t *testing.T) {
	f := start(t)
	f.put("a", 1, "x")
	f.ask("POST /api/v1/services/pause?service=a", "").want(200, `"paused":true`)
	f.settle("a", succeed())
	if s := f.service("a"); s.Counts.Pending != 1 || s.Stuck == nil || s.Stuck.Reason != api.StuckPaused {
		t.Errorf("while paused: %+v", s)
	}
	f.ask("POST /api/v1/services/resume?service=a", "").want(200, `"paused":false`)
	f.settle("a", succeed())
	f.wantCounts("a", api.Counts{Done: 1})
	f.ask("POST /api/v1/services/pause", "").want(400, "service")
	f.ask("POST /api/v1/services/pause?service=mmi.x", "").want(400, "broker's")
}

func TestReadiness(t *testing.T) {
	f := start(t)
	f.ask("GET /readyz?verbose", "").want(200)
	f.state.Store(&live.State{Links: []live.Link{{Endpoint: "tcp://127.0.0.1:1"}}})
	f.ask("GET /readyz", "").want(503, "broker")
	f.state.Store(reachedState())
	testkit.Must(t, f.store.Close())
	f.ask("GET /readyz", "").want(503, "store")
	f.ask("GET /healthz", "").want(200)
	f.ask("GET /api/v1/status", "").want(503, `"storage"`)
	f.ask("GET /metrics", "").want(200, "titanic_store_readable 0", "titanic_store_writable 0")

	f = start(t, func(c *Config) {
		c.Live = func(context.Context) (live.State, error) { return live.State{}, errors.New("stuck") }
	})
	f.ask("GET /readyz", "").want(503, "socket loop")
	f.ask("GET /api/v1/status", "").want(200, "socket loop")
}

func TestALoneBrokerHasOnlyHealthAndMetrics(t *testing.T) {
	f := start(t, func(c *Config) { c.Store, c.Waiters = nil, nil })
	f.ask("GET /healthz", "").want(200)
	f.ask("GET /readyz", "").want(200)
	f.ask("GET /metrics", "").want(200, "titanic_broker_connected")
	for _, path := range []string{"/", "/api/v1/status", "/dashboard/app.js"} {
		f.ask("GET "+path, "").want(404, "broker alone")
	}
}

func TestUnknownPathsAndMethods(t *testing.T) {
	f := start(t)
	f.ask("GET /api/v2/jobs", "").want(404, "openapi.yaml")
	testkit.Same(t, f.ask("PUT /api/v1/jobs", "").want(405).header.Get("Allow"), "GET, POST")
	f.ask("GET /api/v1/bulk/close?state=done", "").want(405)
	f.ask("HEAD /healthz", "").want(200)
}
