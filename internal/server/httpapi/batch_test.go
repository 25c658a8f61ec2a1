package httpapi

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func batchOf(entries ...string) string {
	return `{"submissions": [` + strings.Join(entries, ",") + `]}`
}

func TestEachSubmissionOfABatchHasItsOwnAnswer(t *testing.T) {
	var commits atomic.Int32
	jobs, err := store.Open(t.Context(), t.TempDir(), store.Options{
		ServiceQuotas: map[string]store.Quota{"tiny": {Jobs: 1}}, OnCommit: func(time.Duration) { commits.Add(1) },
	})
	testkit.Must(t, err)
	f := startOn(t, jobs)
	cases := []struct{ entry, want string }{
		{`{"service": "a", "frames": ["x", {"base64": "AP8="}], "options": {"key": "k"}}`, "1 new"},
		{`{"service": "a", "frames": ["x"], "options": {"dealy": "1s"}}`, "invalid: unknown option"},
		{`{"service": "a", "frames": ["x", {"base64": "AP8="}], "options": {"key": "k"}}`, "1 repeated"},
		{`{"service": "a", "frames": ["y"], "options": {"key": "k"}}`, "different body"},
		{`{"bodies": [["1"], ["2", ""]], "options": {"delay": "1h"}}`, "2 new"},
		{`{"service": "tiny", "bodies": [["1"], ["2"]]}`, "full: "},
		{`{"service": "a", "bodies": [["1"], []]}`, "no body"},
		{`{"service": "a", "bodies": [["1"]], "frames": ["1"]}`, "both set"},
		{`{"service": "a", "frames": [5]}`, "frame 0"},
		{`{"service": "a"}`, "there is no job"},
		{`{"service": "titanic.x", "frames": ["x"]}`, "Titanic's own"},
		{`{"service": "a", "frames": ["` + strings.Repeat("x", testMaxSize+1) + `"]}`, "too-large: "},
		{`7`, "must be an object"},
		{`{"service": "urgent", "frames": ["x"]}`, "1 new"},
	}
	var entries []string
	for _, c := range cases {
		entries = append(entries, c.entry)
	}
	before := commits.Load()
	// Not by ask, which holds a request that succeeds to openapi.yaml.
	recorder := httptest.NewRecorder()
	f.server.handler().ServeHTTP(recorder, httptest.NewRequestWithContext(t.Context(), http.MethodPost,
		"http://localhost/api/v1/batch?service=other", strings.NewReader(batchOf(entries...))))
	receipts := as[api.Receipts](answer{t: t, status: recorder.Code, body: recorder.Body.Bytes()}.want(200)).Receipts
	testkit.Same(t, commits.Load()-before, 1)
	testkit.Same(t, len(receipts), len(cases))
	for i, r := range receipts {
		got := fmt.Sprint(len(r.IDs), map[bool]string{false: " new", true: " repeated"}[r.Repeated])
		if r.Error != nil {
			got = fmt.Sprint(r.Error.Code, ": ", r.Error.Message)
		}
		testkit.WantText(t, got, cases[i].want)
	}
	testkit.Same(t, receipts[2].IDs, receipts[0].IDs)
	testkit.Same(t, f.request(uuid.UUID(receipts[0].IDs[0])), []string{"x", "\x00\xff"})
	testkit.Same(t, f.request(uuid.UUID(receipts[4].IDs[1])), []string{"2", ""})
	f.ask("GET "+jobPath(uuid.UUID(receipts[13].IDs[0])), "").want(200, `"priority":9`)
	f.wantCounts("a", api.Counts{Pending: 1})
	f.wantCounts("other", api.Counts{Scheduled: 2})
	f.wantCounts("tiny", api.Counts{})
}

func TestABadBatchStoresNothing(t *testing.T) {
	f := start(t)
	const good, submit = `{"service": "a", "frames": ["x"]}`, "POST /api/v1/batch"
	for body, text := range map[string]string{
		``: "empty", `{}`: "submissions", `[]`: "object", `{"submissions": 1}`: "array", `{"jobs": []}`: "unknown field", batchOf(good, "{"): "send JSON",
	} {
		f.ask(submit, body).want(400, text)
	}
	f.ask(submit, batchOf(slices.Repeat([]string{good}, wire.MaxBatch+1)...)).want(413)
	f.ask(submit, batchOf(good, `{"service": "a", "bodies": [`+strings.Repeat(`["x"],`, wire.MaxBatch-1)+`["x"]]}`)).want(413, "split")
	wide := `{"service": "a", "frames": [` + strings.Repeat(`"",`, wire.MaxFrames-1) + `""]}`
	f.ask(submit, batchOf(wide, wide, wide, wide, good)).want(413, "frames")
	f.ask(submit, batchOf()).want(200, `{"receipts":[]}`)
	f.wantCounts("a", api.Counts{})

	testkit.Must(t, f.store.Close())
	f.ask(submit, batchOf(good)).want(200, `"error":{"code":"storage"`)
}

func FuzzParseBatch(f *testing.F) {
	f.Add([]byte(batchOf(`{"service": "a", "frames": ["x", {"base64": "AA=="}], "options": {"key": "k"}}`, `{"service": "b", "bodies": [[""], ["y"]]}`)))
	f.Fuzz(func(t *testing.T, body []byte) {
		batch, _ := wire.ParseBatch(body)
		for _, entry := range batch {
			if entry.Err != nil || entry.Service == "" || len(entry.Bodies) == 0 {
				continue
			}
			written, err := entry.AppendJSON(nil)
			testkit.Must(t, err)
			again, err := wire.ParseBatch([]byte(batchOf(string(written))))
			testkit.Must(t, err)
			if again[0].Err != nil || again[0].Service != entry.Service || again[0].Options.Key != entry.Options.Key ||
				!slices.EqualFunc(again[0].Bodies, entry.Bodies, testkit.SameFrames) {
				t.Errorf("%+v became %+v", entry, again[0])
			}
		}
	})
}

// acceptAll leaves only the cost of the route.
type acceptAll struct{ *store.Bolt }

func (acceptAll) Submit(_ context.Context, submissions []store.Submission) []store.Receipt {
	return slices.Repeat([]store.Receipt{{IDs: []uuid.UUID{uuid.Max}}}, len(submissions))
}

func BenchmarkBatchOf64(b *testing.B) {
	server, err := Listen(Config{Address: "127.0.0.1:0", Store: acceptAll{}, Metrics: metrics.New(""), Rules: admission.Rules{MaxSize: testMaxSize}, Log: testkit.Log(b)})
	testkit.Must(b, err)
	defer func() { testkit.Must(b, server.Close()) }()
	entry := `{"service": "a", "frames": ["` + strings.Repeat("x", 100) + `"], "options": {"key": "` + uuid.NewString() + `"}}`
	handler, body := server.handler(), batchOf(slices.Repeat([]string{entry}, 64)...)
	for b.Loop() {
		recorder := httptest.NewRecorder()
		handler.ServeHTTP(recorder, httptest.NewRequestWithContext(b.Context(), http.MethodPost, "http://localhost/api/v1/batch", strings.NewReader(body)))
		testkit.Same(b, recorder.Code, 200)
	}
}
