package httpapi

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func hourly(t *testing.T) periodic.Job {
	schedule, err := periodic.ParseSchedule("0 * * * *", "UTC")
	testkit.Must(t, err)
	return periodic.Job{Name: "hourly", Schedule: schedule, Service: "tick", Body: testkit.Frames("x")}
}

func TestPeriodicJobs(t *testing.T) {
	f := start(t)
	only := func() api.Periodic {
		return as[api.PeriodicList](f.ask("GET /api/v1/periodic", "").want(200)).Periodic[0]
	}
	if p := only(); p.Cron != "0 * * * *" || p.Next.Minute() != 0 || time.Until(p.Next).Abs() > time.Hour || !p.Last.IsZero() || p.LastState != "" {
		t.Errorf("at first: %+v", p)
	}
	run := as[api.PeriodicRun](f.ask("POST /api/v1/periodic/run?name=hourly", "").want(200))
	if p := only(); p.LastID != run.ID || p.LastState != "pending" || p.Last.IsZero() {
		t.Errorf("after a run: %+v", p)
	}
	f.ask("DELETE /api/v1/jobs/"+run.ID.String(), "").want(204)
	testkit.Same(t, only().LastState, api.StateClosed)
	f.ask("POST /api/v1/periodic/run?name=daily", "").want(404, "daily")
	f.ask("POST /api/v1/periodic/run", "").want(400, "name")
}

func TestADayOfThroughput(t *testing.T) {
	f := start(t)
	f.server.config.Metrics.Submitted("a", 7)
	day := as[api.Throughput](f.ask("GET /api/v1/throughput?service=a&span=1d", "").want(200))
	if len(day.Submitted) != 288 || day.StepSeconds != 300 || day.Submitted[287] != 7 {
		t.Errorf("got %+v", day)
	}
	f.ask("GET /api/v1/throughput?span=1h", "").want(400, "5m or 24h")
}

func (f *fixture) after(service string, jobs int, parents ...uuid.UUID) []uuid.UUID {
	f.t.Helper()
	submission := store.Submission{Service: service}
	for _, id := range parents {
		submission.After = append(submission.After, storage.Parent{ID: id})
	}
	return f.submit(submission, jobs).IDs
}

// outline gives each step as its depth, service, number of jobs and the steps before it.
func (f *fixture) outline(id uuid.UUID) (graph api.Graph, outline string) {
	f.t.Helper()
	graph = as[api.Graph](f.ask("GET /api/v1/jobs/"+id.String()+"/graph", "").want(200))
	var steps []string
	for _, step := range graph.Steps {
		steps = append(steps, fmt.Sprintf("%d:%s*%d%v", step.Depth, step.Jobs[0].Service, len(step.Jobs), step.After))
	}
	return graph, strings.Join(steps, " ")
}

func TestGraphs(t *testing.T) {
	onBothStores(t, func(t *testing.T, f *fixture) {
		split, extra := f.after("split", 1), f.after("extra", 1)
		parts := f.after("part", 2, split...)
		merge := f.after("merge", 1, slices.Concat(parts, split, extra, extra)...)
		for _, id := range []uuid.UUID{split[0], merge[0]} {
			graph, outline := f.outline(id)
			testkit.Same(t, outline, "0:split*1[] 1:extra*1[] 1:part*1[0] 1:part*1[0] 2:merge*1[0 1 2 3]")
			testkit.Same(t, graph.Truncated, false)
		}
		f.settle("extra", succeed())
		testkit.Must(t, f.store.Forget(t.Context(), extra))
		graph, _ := f.outline(merge[0])
		testkit.Same(t, graph.Steps[1].Jobs[0].State, api.StateClosed)
		f.ask("GET /api/v1/jobs/"+extra[0].String()+"/graph", "").want(404)

		// Wide stages must not hide those beyond them.
		first := f.after("first", 1)
		last := first
		for range 3 {
			last = f.after("join", 1, f.after("wide", 150, last...)...)
		}
		graph, _ = f.outline(first[0])
		jobs := 0
		for _, step := range graph.Steps {
			jobs += len(step.Jobs)
		}
		if end := graph.Steps[len(graph.Steps)-1].Jobs[0]; len(graph.Steps) != 7 || jobs != maxGraphJobs || !graph.Truncated || end.Parents != 150 {
			t.Errorf("%d steps with %d jobs end in %+v", len(graph.Steps), jobs, end)
		}

		var varied []uuid.UUID
		for i := range maxStepsPerDepth + 3 {
			varied = append(varied, f.after(fmt.Sprint("s", i), 1)...)
		}
		_, outline := f.outline(f.after("end", 1, varied...)[0])
		testkit.WantText(t, outline, "0:s10*1[] 0:s11*4[] 1:end*1")
	})
}
