package httpapi

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/server/waiters"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/postgres"
)

const testMaxSize = 1 << 20

// fixture is a server on a real store, with no dispatcher: tests move the jobs.
type fixture struct {
	t      *testing.T
	store  storage.Store
	server *Server
	client *http.Client
	stop   func()
	state  atomic.Pointer[live.State]
	// served has the operations that have succeeded.
	served sync.Map
}

func reachedState() *live.State {
	return &live.State{Links: []live.Link{{Endpoint: "tcp://127.0.0.1:1", Reached: true}}}
}

func start(t *testing.T, adjust ...func(*Config)) *fixture {
	t.Helper()
	jobs, err := store.Open(t.Context(), t.TempDir(), store.Options{
		Log: testkit.Log(t), ServiceQuotas: map[string]store.Quota{"tiny": {Jobs: 1}},
	})
	testkit.Must(t, err)
	return startOn(t, jobs, adjust...)
}

// startOn closes jobs at the end of the test.
func startOn(t *testing.T, jobs storage.Store, adjust ...func(*Config)) *fixture {
	t.Helper()
	registry := waiters.New(jobs)
	t.Cleanup(func() {
		registry.Close()
		_ = jobs.Close() // some tests have closed it
	})
	f := &fixture{t: t, store: jobs, client: &http.Client{Transport: &http.Transport{}}}
	f.state.Store(reachedState())
	config := Config{
		Address: "127.0.0.1:0", Store: jobs, Waiters: registry, Metrics: metrics.New("test"), Version: "test", Log: testkit.Log(t),
		Rules:        admission.Rules{MaxSize: testMaxSize, Defaults: map[string]wire.Options{"urgent": {Priority: new(9)}}},
		MaxReplySize: testMaxSize,
		Work:         func(context.Context, wire.WorkRequest) (wire.WorkResponse, error) { return wire.WorkResponse{}, nil },
		Live:         func(context.Context) (live.State, error) { return *f.state.Load(), nil },
	}
	config.Periodic, config.Day = periodic.New(jobs, config.Log), metrics.NewDay(config.Metrics, jobs, config.Log)
	config.Quotas = func() storage.Quotas { return storage.Quotas{} }
	testkit.Must(t, config.Periodic.Set(config.Rules, []periodic.Job{hourly(t)}))
	for _, change := range adjust {
		change(&config)
	}
	var err error
	f.server, err = Listen(config)
	testkit.Must(t, err)
	stop := testkit.Background(t, f.server.Run)
	f.stop = func() {
		f.client.CloseIdleConnections()
		stop()
	}
	t.Cleanup(f.stop)
	return f
}

type answer struct {
	t      *testing.T
	what   string
	status int
	header http.Header
	body   []byte
}

// ask sends a request such as "GET /api/v1/jobs", with headers in pairs, and
// holds the response to openapi.yaml. Any goroutine may call it.
func (f *fixture) ask(line, body string, headers ...string) answer {
	f.t.Helper()
	a := answer{t: f.t, what: line}
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(testkit.Context(f.t), method, f.server.URL()+path, strings.NewReader(body))
	if err != nil {
		f.t.Errorf("%s: %v", line, err)
		return a
	}
	if body != "" {
		request.Header.Set("Content-Type", "application/json")
	}
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host = request.Header.Get("Host")
	response, err := f.client.Do(request)
	if err == nil {
		a.status, a.header = response.StatusCode, response.Header
		a.body, err = io.ReadAll(response.Body)
		_ = response.Body.Close()
	}
	if err == nil {
		request.Body, _ = request.GetBody() // it cannot fail for a string
		err = f.conform(request, a)
	}
	if err != nil {
		f.t.Errorf("%s: %v", line, err)
	}
	return a
}

// want fails the test unless the answer has this status and these texts.
func (a answer) want(status int, texts ...string) answer {
	a.t.Helper()
	if a.status != status {
		a.t.Fatalf("%s: status %d, want %d: %.300s", a.what, a.status, status, a.body)
	}
	testkit.WantText(a.t, string(a.body), texts...)
	return a
}

func as[T any](a answer) (value T) {
	a.t.Helper()
	testkit.Must(a.t, json.Unmarshal(a.body, &value))
	return value
}

// put stores n pending jobs with these frames.
func (f *fixture) put(service string, n int, frames ...string) []uuid.UUID {
	f.t.Helper()
	submission := store.Submission{Service: service, Bodies: slices.Repeat([][][]byte{testkit.Frames(frames...)}, n)}
	receipt := f.store.Submit(f.t.Context(), []store.Submission{submission})[0]
	testkit.Must(f.t, receipt.Err)
	return receipt.IDs
}

// settle gives each pending job of a service an attempt with this outcome.
func (f *fixture) settle(service string, outcome store.Outcome) {
	f.t.Helper()
	claims, err := f.store.Claim(f.t.Context(), service, wire.MaxBatch, 1<<30)
	testkit.Must(f.t, err)
	outcomes := slices.Repeat([]store.Outcome{outcome}, len(claims))
	for i, claim := range claims {
		outcomes[i].ID, outcomes[i].Attempt = claim.Job.ID, claim.Job.Attempts
	}
	testkit.Must(f.t, f.store.Settle(f.t.Context(), outcomes))
}

// onBothStores runs a test whose route has a query of its own in each store.
func onBothStores(t *testing.T, test func(*testing.T, *fixture)) {
	t.Run("bbolt", func(t *testing.T) { test(t, start(t)) })
	t.Run("postgres", func(t *testing.T) {
		jobs, err := postgres.Open(t.Context(), pgtest.New(t).URL(), store.Options{Log: testkit.Log(t)})
		testkit.Must(t, err)
		test(t, startOn(t, jobs))
	})
}

// selection is a body that names jobs.
func selection(ids ...uuid.UUID) string {
	body, _ := json.Marshal(map[string][]wire.ID{"uuids": wireIDs(ids)}) // IDs always encode
	return string(body)
}

func succeed(reply ...string) store.Outcome {
	return store.Outcome{Verdict: store.Succeed, Reply: testkit.Frames(reply...)}
}

var failure = store.Outcome{Verdict: store.Fail, Reason: "it broke"}

func (f *fixture) service(name string) api.Service {
	f.t.Helper()
	return as[api.Status](f.ask("GET /api/v1/status?service="+api.Ref(name), "").want(200)).Services[0]
}

func (f *fixture) wantCounts(service string, want api.Counts) {
	f.t.Helper()
	testkit.Same(f.t, f.service(service).Counts, want)
}
