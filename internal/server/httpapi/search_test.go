package httpapi

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

// found follows a listing to its end.
func (f *fixture) found(query string) (ids []uuid.UUID) {
	f.t.Helper()
	for cursor, more := "", true; more; more = cursor != "" {
		page := as[api.Page](f.ask("GET /api/v1/jobs?"+query+"&cursor="+api.Ref(cursor), "").want(200))
		for _, job := range page.Jobs {
			ids = append(ids, uuid.UUID(job.ID))
		}
		cursor = page.Next
	}
	return ids
}

func (f *fixture) fail(service, reason string) uuid.UUID {
	id := f.put(service, 1, "x")[0]
	f.settle(service, store.Outcome{Verdict: store.Fail, Reason: reason})
	return id
}

func TestJobsAreFoundAndRowsShowTheirBodies(t *testing.T) {
	f := start(t)
	first, second := f.fail("a", "Disk full"), f.fail("a", "no route")
	id := uuid.UUID(as[api.Job](f.ask("POST /api/v1/jobs", `{"service": "b", "frames": ["hi", "`+strings.Repeat("é", 500)+`"],
		"options": {"key": "k&1", "group": "g", "meta": {"url": "http://x", "n": "1"}}}`).want(201)).ID)
	for _, query := range []string{"key=k%261", "service=b&group=g", "meta=url:http://x&meta=n:1", "state=pending&retrying=false"} {
		testkit.Same(t, f.found(query), []uuid.UUID{id})
	}
	testkit.Same(t, f.found("error=disk+FULL"), []uuid.UUID{first})
	testkit.Same(t, f.found("state=failed&limit=1"), []uuid.UUID{first, second})
	testkit.Same(t, f.found("order=time&limit=1"), []uuid.UUID{second, first, id})
	next := as[api.Page](f.ask("GET /api/v1/jobs?state=failed&limit=1", "").want(200)).Next
	testkit.Same(t, uuid.UUID(as[api.Page](f.ask("GET /api/v1/jobs?state=failed&order=time&cursor="+next, "").want(200)).Jobs[0].ID), second)

	f.ask("GET /api/v1/jobs?group=g", "").want(200, `"body":[{"size":2,"text":"hi"},{"size":1000,"text":"éé`, `é","truncated":true}]`)
	for _, query := range []string{"meta=user", "meta=a:1&meta=a:2", "meta=a:%ff", "retrying=yes", "reason=disk", "order=new", "order=queue&key=k", "key=", "key=k&cursor=" + next} {
		f.ask("GET /api/v1/jobs?"+query, "").want(400)
	}
}

func TestAReasonSelectsExactlyItsGroup(t *testing.T) {
	f := start(t)
	var latest uuid.UUID
	for i := range 3 {
		latest = f.fail("a", fmt.Sprint("no order ", i))
	}
	f.fail("a", "no order 7 in the archive")
	f.fail("b", "no order 8")
	reasons := as[api.Failures](f.ask("GET /api/v1/failures?service=a", "").want(200)).Reasons
	testkit.Same(t, len(reasons), 2)
	testkit.Same(t, fmt.Sprint(reasons[0].Pattern, reasons[0].Count, uuid.UUID(reasons[0].Example)), fmt.Sprint("no order #", 3, latest))

	f.runBulk("retry?dry_run=true&reason="+reasons[0].ID, 4, func() {})
	f.runBulk("retry?limit=2&service=a&reason="+reasons[0].ID, 3, func() {})
	f.wantCounts("a", api.Counts{Pending: 3, Failed: 1})
	f.ask("GET /api/v1/failures?retrying=true", "").want(200, `"pattern":"no order #","count":3`)
	f.runBulk("cancel?limit=2&reason="+reasons[0].ID, 3, func() {})
	f.runBulk("close?state=failed&reason="+reasons[1].ID, 1, func() {})
	f.wantCounts("a", api.Counts{Failed: 3})
	f.wantCounts("b", api.Counts{Failed: 1})
}

func TestOnlyStateScheduledStartsJobsThatWereNeverTried(t *testing.T) {
	f := start(t)
	backOff := store.Outcome{Verdict: store.Retry, Delay: time.Hour, Reason: "later"}
	for range 5 {
		f.ask("POST /api/v1/jobs", `{"service": "a", "frames": ["x"], "options": {"group": "g"}}`).want(201)
	}
	f.settle("a", backOff)
	f.ask("POST /api/v1/jobs", `{"service": "a", "frames": ["x"], "options": {"group": "g", "delay": "900d"}}`).want(201)
	for _, filter := range []string{"retrying=true", "group=g"} {
		f.runBulk("retry?limit=2&"+filter, 5, func() { f.settle("a", backOff) })
	}
	f.ask("POST /api/v1/bulk/retry?state=scheduled&dry_run=true", "").want(200, `{"count":6,"never_tried":1}`)
	f.wantCounts("a", api.Counts{Scheduled: 6})
	f.ask("POST /api/v1/bulk/retry?state=scheduled", "").want(200, `{"count":6,"never_tried":1}`)
	for _, query := range []string{"close?retrying=false", "close?dry_run=true", "cancel?state=failed&group=g", "close?group=g&dry_run=maybe"} {
		f.ask("POST /api/v1/bulk/"+query, "").want(400)
	}
	f.runBulk("cancel?service=a&limit=2", 6, func() {
		_, err := f.store.Claim(t.Context(), "a", 1, 100) // A job that starts meanwhile is still cancelled.
		testkit.Must(t, err)
	})
}
