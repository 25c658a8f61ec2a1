package httpapi

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/postgres"
)

// runBulk follows a bulk action to its end, calling between after each step.
// The action must reach want jobs.
func (f *fixture) runBulk(path string, want int, between func()) (calls int) {
	f.t.Helper()
	count := 0
	for cursor := ""; calls == 0 || cursor != ""; calls++ {
		if calls > 200 {
			f.t.Fatalf("%s does not end", path)
		}
		step := as[api.Bulk](f.ask("POST /api/v1/bulk/"+path+"&cursor="+api.Ref(cursor), "").want(200))
		count, cursor = count+step.Count, step.Next
		between()
	}
	testkit.Same(f.t, count, want)
	return calls
}

func TestBulkByUUID(t *testing.T) {
	f := start(t)
	failed := f.put("a", 3, "x")
	f.settle("a", failure)
	pending := f.put("a", 1, "x")
	f.ask("POST /api/v1/bulk/retry", fmt.Sprintf(`{"uuids": [%q, %[1]q, %q, %q]}`, failed[0], pending[0], uuid.Max)).want(200, `{"count":1}`)
	f.wantCounts("a", api.Counts{Pending: 2, Failed: 2})
	f.ask("POST /api/v1/bulk/close", fmt.Sprintf(`{"uuids": [%q, %q]}`, failed[1], pending[0])).want(200, `{"count":2}`)
	f.wantCounts("a", api.Counts{Pending: 1, Failed: 1})
}

func TestAnUnclearBulkActionDoesNothing(t *testing.T) {
	f := start(t)
	id := f.put("a", 1, "x")[0]
	for _, query := range []string{"close", "close?limit=5", "close?service=", "close?state=pending&queue=b",
		"close?service=a&cursor=junk", "close?service=a&cursor=1.1.junk", "retry?service=a", "retry?state=done"} {
		f.ask("POST /api/v1/bulk/"+query, "").want(400)
	}
	for _, body := range []string{`{}`, `{"state": "pending"}`, `{"uuids": [null]}`, fmt.Sprintf(`{"uuids": [%q, "junk"]}`, id)} {
		f.ask("POST /api/v1/bulk/close", body).want(400)
	}
	f.ask("POST /api/v1/bulk/close?service=a", `{"uuids": []}`).want(400, "either")
	f.ask("POST /api/v1/bulk/close", `{"uuids": []}`).want(200, `{"count":0}`)
	f.ask("POST /api/v1/bulk/close", `{"uuids": [`+strings.Repeat(fmt.Sprintf("%q,", id), maxBulk)+fmt.Sprintf("%q]}", id)).want(413)
	f.wantCounts("a", api.Counts{Pending: 1})
}

func TestBulkByFilterWorksInSteps(t *testing.T) {
	f := start(t)
	for _, service := range []string{"a", "b"} {
		f.put(service, 1100, "x")
		f.settle(service, failure)
	}
	f.put("a", 5, "x")
	testkit.Same(t, f.runBulk("retry?service=a&state=failed", 1100, func() {}), 2)
	f.wantCounts("a", api.Counts{Pending: 1105})
	f.runBulk("close?service=a&limit=400", 1105, func() {})
	f.wantCounts("a", api.Counts{})
	f.wantCounts("b", api.Counts{Failed: 1100})
}

func TestBulkRetryEndsWhileJobsFailAgain(t *testing.T) {
	for state, outcome := range map[string]store.Outcome{"failed": failure, "scheduled": {Verdict: store.Retry, Delay: time.Hour}} {
		f := start(t)
		f.put("a", 40, "x")
		f.settle("a", outcome)
		f.runBulk("retry?limit=10&state="+state, 40, func() { f.settle("a", outcome) })
	}
}

func TestBulkCloseSparesNewJobsAndEndsWhileTheyPourIn(t *testing.T) {
	f := start(t)
	f.put("a", 1500, "x")
	calls := f.runBulk("close?state=pending", 1500, func() { f.put("a", defaultBulk, "x") })
	f.wantCounts("a", api.Counts{Pending: int64(calls * defaultBulk)})
}

// A bulk action depends on the store's cursors and clock, which differ between stores.
func TestBulkOnPostgreSQL(t *testing.T) {
	jobs, err := postgres.Open(t.Context(), pgtest.New(t).URL(), store.Options{Log: testkit.Log(t)})
	testkit.Must(t, err)
	f := startOn(t, jobs)
	const service = "a/\xff"
	f.put(service, 40, "x")
	f.settle(service, failure)
	f.runBulk("retry?limit=10&state=failed", 40, func() { f.settle(service, failure) })
	f.put(service, 5, "x")
	f.runBulk("close?limit=10&service="+api.Ref(service), 45, func() {})
	f.wantCounts(service, api.Counts{})
	f.ask("POST /api/v1/bulk/close?service=a&cursor=1.1.junk", "").want(400, "cursor")
}

func FuzzParseBulkCursor(f *testing.F) {
	f.Add("1766210000000000000.5.a.b")
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := parseBulkCursor(text)
		if err != nil {
			return
		}
		if again, err := parseBulkCursor(parsed.String()); err != nil || again != parsed {
			t.Errorf("%v became %v, %v", parsed, again, err)
		}
	})
}

func FuzzParseSelection(f *testing.F) {
	f.Add([]byte(`{"uuids": ["0193e1a4c5d07b3e8f2a6c1d9e4b7a50"]}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		if ids, err := parseSelection(body); len(ids) > maxBulk || err != nil && ids != nil {
			t.Errorf("got %d UUIDs and %v", len(ids), err)
		}
	})
}
