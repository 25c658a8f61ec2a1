package httpapi

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

const submitFlow = "POST /api/v1/flows"

// reportWhen waits for a job to show each text, since children are told of an end in a later commit.
func (f *fixture) reportWhen(id wire.ID, texts ...string) api.Report {
	f.t.Helper()
	var a answer
	testkit.Until(f.t, fmt.Sprint("the job to have ", texts), func() bool {
		a = f.ask("GET "+jobPath(uuid.UUID(id))+"/status", "").want(200)
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(string(a.body), text) })
	})
	return as[api.Report](a)
}

func TestAFlowsJobsShowTheirRelatives(t *testing.T) {
	onBothStores(t, func(t *testing.T, f *fixture) {
		const flow = `{"jobs": [{"name": "a", "service": "a", "frames": ["x"]}, {"name": "b", "service": "b", "frames": ["y"]},
			{"service": "merge", "frames": ["z"], "options": {"after": ["a", "b"], "inputs": true, "meta": {"order": "17"}}}]}`
		ids := as[api.Receipt](f.ask(submitFlow, flow, "Idempotency-Key", "k").want(201)).IDs
		testkit.Same(t, as[api.Receipt](f.ask(submitFlow, `{"key": "k", `+flow[1:]).want(201)), api.Receipt{IDs: ids, Repeated: true})
		a, b, merge := ids[0], ids[1], ids[2]
		retry := "POST " + jobPath(uuid.UUID(merge)) + "/retry"
		testkit.Same(t, f.reportWhen(a).Children, []wire.ID{merge})
		f.ask("GET /api/v1/jobs?service=merge", "").want(200, `"blocked":true`, `"awaited":2`, `"meta":{"order":"17"}`)
		f.ask(retry, "").want(409, "waits for another")

		f.settle("a", succeed("r"))
		report := f.reportWhen(merge, `"awaited":1`, fmt.Sprintf(`"waiting_for":[%q]`, b), fmt.Sprintf(`"blocked_by":%q`, b))
		testkit.Same(t, report.After, []api.Parent{{ID: b}, {ID: a, End: "done"}})
		f.ask("GET "+jobPath(uuid.UUID(merge)), "").want(200, `"blocked_by"`, `"after"`)

		f.settle("b", failure)
		testkit.Same(t, f.reportWhen(merge, `"state":"failed"`, `"end":"failed"`).FailedBy, b)
		f.ask(retry, "").want(409, b.String())
		f.ask("POST "+jobPath(uuid.UUID(b))+"/retry", "").want(200)
		testkit.Same(t, f.reportWhen(merge, `"state":"scheduled"`).FailedBy, wire.ID{})
		f.ask("DELETE "+jobPath(uuid.UUID(b)), "").want(204)
		f.reportWhen(merge, `"state":"failed"`, `"end":"closed"`)
	})
}

func TestABadFlowStoresNothing(t *testing.T) {
	f := start(t)
	after := func(job string) string {
		return `{"jobs": [{"name": "a", "service": "a", "frames": ["x"]}, ` + job + `]}`
	}
	for _, c := range []struct {
		body   string
		status int
		text   string
	}{
		{`{}`, 400, "jobs"},
		{after(`{"service": "a", "frames": ["x"], "options": {"after": ["z"]}}`), 400, "jobs[1]"},
		{after(fmt.Sprintf(`{"service": "a", "frames": ["x"], "options": {"after": [%q]}}`, uuid.Max)), 400, "ffff"},
		{after(`{"service": "a", "frames": ["x"], "options": {"ordered": true}}`), 400, "group"},
		{after(`{"service": "a", "frames": ["` + strings.Repeat("x", testMaxSize+1) + `"]}`), 413, "--max-size"},
		{after(`{"service": "tiny", "frames": ["x"]}, {"service": "tiny", "frames": ["x"]}`), 507, "quota"},
	} {
		f.ask(submitFlow, c.body).want(c.status, c.text)
	}
	f.ask("GET /api/v1/jobs", "").want(200, `{"jobs":[]}`)
}

func TestRelativesAreBounded(t *testing.T) {
	f := start(t)
	const many = storage.MaxRelatives + 1
	parents := f.put("a", many, "x")
	entry := func(bodies int) string {
		return `{"service": "b", "bodies": [` + strings.Repeat(`["x"],`, bodies-1) + `["x"]], "options": ` +
			strings.Replace(selection(parents...), "uuids", "after", 1) + `}`
	}
	children := as[api.Receipts](f.ask("POST /api/v1/batch", batchOf(entry(many))).want(200)).Receipts[0].IDs
	child, parent := f.reportWhen(children[0]), f.reportWhen(wire.ID(parents[0]), `"more_children":true`)
	testkit.Same(t, []int{child.Parents, len(child.After), len(parent.Children)}, []int{many, storage.MaxRelatives, storage.MaxRelatives})
	half := entry(wire.MaxDependencies / 2 / storage.MaxRelatives)
	f.ask("POST /api/v1/batch", batchOf(half, half)).want(413, "after")
}

func TestOptionsThatJoinJobsWorkInAQuery(t *testing.T) {
	f := start(t)
	submit := func(query, body string) wire.ID { return as[api.Result](f.raw("?service=a&"+query, body).want(201)).ID }
	first, second := submit("group=g&ordered=true", "1"), submit("group=g&ordered=true", "2")
	f.reportWhen(second, `"group":"g"`, `"ordered":true`, fmt.Sprintf(`"blocked_by":%q`, first))

	gathering := submit("coalesce=c&gather=true", "1")
	testkit.Same(t, submit("coalesce=c&gather=true", "2"), gathering)
	testkit.Same(t, f.request(uuid.UUID(gathering)), []string{"1", "2"})

	last := submit(fmt.Sprintf("after=%s,%s&after=%s&when=ended&inputs=true&meta=a:b:c&meta=d:", first, second, gathering), "x")
	testkit.Same(t, f.reportWhen(last, `"when":"ended"`, `"inputs":true`, `"meta":{"a":"b:c","d":""}`).After,
		[]api.Parent{{ID: first}, {ID: second}, {ID: gathering}})
	for query, text := range map[string]string{
		"meta=a": "NAME:VALUE", "meta=a:1&meta=a:2": "once", "after=junk": "not a UUID", "after=" + uuid.Max.String(): "ffff",
		"when=never": "when", "gather=true": "coalesce", "group=a&group=b": "repeated",
	} {
		f.raw("?service=a&"+query, "x").want(400, text)
	}
}
