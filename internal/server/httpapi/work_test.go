package httpapi

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

var someTicket = wire.Ticket{ID: wire.ID{1}, Token: 7}

// startExchange has a server answer every call for work with one job, after before.
func startExchange(t *testing.T, before func(context.Context, wire.WorkRequest)) (*fixture, <-chan wire.WorkRequest) {
	calls := make(chan wire.WorkRequest, 10)
	return start(t, func(c *Config) {
		c.Work = func(ctx context.Context, request wire.WorkRequest) (wire.WorkResponse, error) {
			calls <- request
			before(ctx, request)
			return wire.WorkResponse{
				Jobs: []wire.WorkJob{{
					Ticket: someTicket, Service: "a", Attempt: 2, Frames: testkit.Frames("hi", "\xff"), Meta: wire.NewMeta(map[string]string{"n": "v"}),
				}},
				Stop: []wire.Stop{{Ticket: someTicket, Reason: wire.StopTimeLimit}},
			}, nil
		}
	}), calls
}

func TestWork(t *testing.T) {
	f, calls := startExchange(t, func(context.Context, wire.WorkRequest) {})
	const work, take = "POST /api/v1/work", `{"worker": "w", "services": ["a"], "take": 1, "wait": "1h"}`
	f.ask(work, fmt.Sprintf(`{"worker": "w", "lease": "1m", "holding": [{"ticket": %q, "progress": "p", "checkpoint": "c"}], "outcomes": [
		{"ticket": %[1]q, "reply": ["x"]}, {"ticket": %[1]q, "retry": "r", "after": "5s"}, {"ticket": %[1]q, "fail": "f"}, {"ticket": %[1]q, "snooze": "0s"}]}`,
		someTicket)).want(200, `{"size":2,"text":"hi"}`, `"reason":"time-limit"`)
	testkit.Same(t, len((<-calls).Outcomes), 4)

	f.ask(work, `{"worker": "w", "takes": 1}`).want(400, "takes")
	f.ask(work, `{"worker": "w"}`+strings.Repeat(" ", int(f.server.workBodies.each))).want(413, "--max-reply-size")
	testkit.Same(t, len(calls), 0)

	f.ask(work, take).want(200)
	testkit.Same(t, (<-calls).Wait, wire.MaxWait)
	testkit.Until(t, "no call to wait", func() bool { return f.server.workWaits.TryAcquire(maxWorkWaits) })
	f.ask(work, take).want(200)
	testkit.Same(t, (<-calls).Wait, briefWait)
}

func TestJobsComeBackFromAWorkerThatLeft(t *testing.T) {
	f, calls := startExchange(t, func(ctx context.Context, request wire.WorkRequest) {
		if request.Take > 0 {
			<-ctx.Done()
		}
	})
	const body = `{"worker": "w", "services": ["a"], "take": 1, "wait": "1m"}`
	conn := f.dial()
	_, err := fmt.Fprintf(conn, "POST /api/v1/work HTTP/1.1\r\nHost: localhost\r\n"+
		"Content-Type: application/x-www-form-urlencoded\r\nContent-Length: %d\r\n\r\n%s", len(body), body) // as curl -d does
	testkit.Must(t, err)
	testkit.Receive(t, "the call", calls)
	testkit.Must(t, conn.Close())
	testkit.Same(t, testkit.Receive(t, "the job's return", calls).Outcomes, []wire.Outcome{{Ticket: someTicket, Kind: wire.OutcomeSnooze}})
}

func TestOnlyWorkersAreServedWhileStopping(t *testing.T) {
	f := start(t)
	f.server.Drain()
	f.ask("POST /api/v1/work", `{"worker": "w"}`).want(200)
	f.ask("GET /healthz", "").want(200)
	f.ask("GET /readyz", "").want(503, "stopping")
	testkit.Same(t, f.ask("POST /api/v1/jobs?service=a", `{"frames": ["x"]}`).want(503, `"stopping"`).header.Get("Retry-After"), "1")
	services, err := f.store.Services(t.Context())
	testkit.Must(t, err)
	testkit.Same(t, len(services), 0)
}

func TestAJobShowsItsAttemptsAndHolders(t *testing.T) {
	workers := make(chan []live.Worker, 1)
	f := start(t, func(c *Config) {
		c.Workers = func(context.Context) ([]live.Worker, error) {
			known := <-workers
			workers <- known
			return known, nil
		}
	})
	id := f.put("a", 1, "x")[0]
	f.ask("GET "+jobPath(id), "").want(200, `"history":[]`)
	workers <- []live.Worker{
		{Name: "idle", Resting: true, LastSeen: time.Now()},
		{Name: "slow", Services: []string{"a"}, LastSeen: time.Now(), Jobs: []live.Held{{ID: id, Service: "a", Attempt: 1, Since: time.Now(), Progress: "old", Overdue: true}}},
	}
	f.settle("a", store.Outcome{Verdict: store.Retry, TimedOut: true, Reason: "no reply", Worker: "slow"})
	f.ask("GET /api/v1/jobs", "").want(200, `"state":"pending"`, `"held_by":["slow"]`)
	f.ask("GET "+jobPath(id), "").want(200, `"held_by":["slow"]`, `"worker":"slow","progress":"old"`)
	f.state.Store(&live.State{Overdue: map[string]int{"a": 1}})
	testkit.Same(t, f.service("a").Held, 1)
	f.ask("GET /api/v1/workers", "").want(200, `"worker":"idle","services":[]`, `"resting":true,"holding":[]`, wire.ID(id).String(), `"overdue":true`)

	taken, err := f.store.Take(t.Context(), storage.ClaimRequest{Service: "a", Limit: 1, MaxBytes: 100, Lease: time.Hour})
	testkit.Must(t, err)
	_, err = f.store.Renew(t.Context(), []storage.Renewal{{
		ID: id, Token: taken.Claims[0].Job.Token, Worker: "quick", Lease: time.Hour, Progress: new("3 of 10"), Checkpoint: new("row 3"),
	}})
	testkit.Must(t, err)
	for _, path := range []string{"", "/status"} {
		report := as[api.Report](f.ask("GET "+jobPath(id)+path, "").want(200,
			`"held_by":["quick","slow"]`, `"worker":"quick","progress":"3 of 10","checkpoint":"row 3"`))
		first := report.History[0]
		testkit.Same(t, first, api.Attempt{Attempt: 1, Worker: "slow", StartedAt: first.StartedAt, EndedAt: first.EndedAt, Result: "timeout", Error: "no reply"})
		if first.StartedAt.Before(report.CreatedAt) || first.EndedAt.Before(first.StartedAt) {
			t.Errorf("the times are wrong: %+v", report)
		}
	}
}
