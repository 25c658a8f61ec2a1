package httpapi

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func TestSubmitKeepsFramesAndOptions(t *testing.T) {
	f := start(t)
	const body = `{"service": "urgent", "frames": ["h\u00e9\ud83d\ude00\ufffd\\ud800", "", {"base64": "AP8="}, {"text": "\u0000"}],
		"options": {"key": "k", "delay": "1h", "max_attempts": 2}}`
	job := as[api.Result](f.ask("POST /api/v1/jobs", body).want(201))
	if job.State != wire.StateScheduled || job.Priority != 9 || job.MaxAttempts != 2 || job.Key != "k" {
		t.Errorf("stored %+v", job)
	}
	frames, err := f.store.Request(t.Context(), uuid.UUID(job.ID))
	testkit.Must(t, err)
	testkit.Same(t, testkit.Strings(frames), []string{"hé😀\ufffd\\ud800", "", "\x00\xff", "\x00"})
	f.ask("POST /api/v1/jobs", body).want(201, job.ID.String())
	f.ask("POST /api/v1/jobs", `{"service": "urgent", "frames": ["other"], "options": {"key": "k"}}`).want(400, "different body")
	f.wantCounts("urgent", api.Counts{Scheduled: 1})
}

func TestBadSubmissionsStoreNothing(t *testing.T) {
	f := start(t)
	frames := func(list string) string { return `{"service": "a", "frames": [` + list + `]}` }
	for _, c := range []struct {
		body   string
		status int
		text   string
	}{
		{``, 400, "empty"},
		{`hello`, 400, "send JSON"},
		{`[]`, 400, "cannot be a JSON array"},
		{`null`, 400, "no body"},
		{frames(`"x"`) + `{}`, 400, "goes on"},
		{frames(``), 400, "no body"},
		{frames("\"\xff\""), 400, "not UTF-8"},
		{frames(`"x", "\ud800"`), 400, "frame 1"},
		{frames(`null`), 400, "frame 0"},
		{frames(`5`), 400, "frame 0"},
		{frames(`{}`), 400, "frame 0"},
		{frames(`{"base64": "!"}`), 400, "frame 0"},
		{frames(`{"base64": "", "text": ""}`), 400, "frame 0"},
		{`{"service": "a", "frames": "x"}`, 400, "must be an array"},
		{`{"frames": ["x"]}`, 400, "service name is empty"},
		{`{"service": "titanic.reply", "frames": ["x"]}`, 400, "Titanic's own"},
		{`{"service": "a", "frames": ["x"], "priority": 1}`, 400, "priority"},
		{`{"service": "a", "frames": ["x"], "options": {"dealy": "1s"}}`, 400, "dealy"},
		{`{"service": "a", "frames": ["x"], "options": {"ttl": 5}}`, 400, "ttl"},
		{frames(`"` + strings.Repeat("x", testMaxSize+1) + `"`), 413, "--max-size"},
		{frames(strings.Repeat(`"",`, wire.MaxFrames) + `""`), 413, "frames"},
	} {
		f.ask("POST /api/v1/jobs", c.body).want(c.status, c.text)
	}
	f.ask("POST /api/v1/jobs?service=b", frames(`"x"`)).want(400, "once")
	f.ask("POST /api/v1/jobs?wait=5", frames(`"x"`)).want(400, "unit")
	f.ask("GET /api/v1/jobs", "").want(200, `{"jobs":[]}`)

	f.ask("POST /api/v1/jobs?service=tiny", `{"frames": ["x"]}`).want(201)
	f.ask("POST /api/v1/jobs?service=tiny", `{"frames": ["x"]}`).want(507, `"full"`)
}

// awaitWaiter returns once a request has taken one of the waits.
func (f *fixture) awaitWaiter() {
	testkit.Until(f.t, "a waiting request", func() bool {
		if !f.server.waits.TryAcquire(maxWaits) {
			return true
		}
		f.server.waits.Release(maxWaits)
		return false
	})
}

func TestWait(t *testing.T) {
	f := start(t)
	answers := make(chan answer)
	wait := func(line, body string) {
		go func() { answers <- f.ask(line, body) }()
		f.awaitWaiter()
	}

	wait("POST /api/v1/jobs?service=a&wait=1m", `{"frames": ["x"]}`)
	f.settle("a", succeed("one", "", "\xff"))
	(<-answers).want(201, `"state":"done"`, `"reply":[{"size":3,"text":"one"},{"size":0,"text":""},{"size":1,"base64":"/w=="}]`)

	job := jobPath(f.put("a", 1, "x")[0])
	f.ask("GET "+job+"/reply?wait=1ms", "").want(202, `"pending"`)
	wait("GET "+job+"/reply?wait=1h", "")
	f.settle("a", failure)
	(<-answers).want(200, `"state":"failed"`, "it broke")

	job = jobPath(f.put("a", 1, "x")[0])
	wait("GET "+job+"/reply?wait=1m", "")
	f.ask("DELETE "+job, "").want(204)
	(<-answers).want(404, "unknown-job")

	f.put("a", 1, "x")
	f.settle("a", succeed())
	page := as[api.Page](f.ask("GET /api/v1/jobs?state=done", ""))
	f.ask("GET "+jobPath(uuid.UUID(page.Jobs[1].ID))+"/reply", "").want(200, `"reply":[]`)

	// Slow downloads do not hold up submissions.
	f.server.frameReads.TryAcquire(maxFrameReads)
	f.ask("POST /api/v1/jobs?service=urgent", `{"frames": ["x"]}`).want(201, `"priority":9`)

	// Too many waiters, or a stop, cut the wait short but lose no UUID.
	f.server.waits.TryAcquire(maxWaits)
	f.ask("POST /api/v1/jobs?service=a&wait=1m", `{"frames": ["x"]}`).want(201, `"pending"`)
	f.server.waits.Release(maxWaits)
	wait("POST /api/v1/jobs?service=a&wait=1m", `{"frames": ["x"]}`)
	f.stop()
	(<-answers).want(201, `"pending"`)
}

func TestListFollowsFiltersAndCursors(t *testing.T) {
	f := start(t)
	failed := f.put("a", 5, "x")
	f.settle("a", failure)
	pending, other := f.put("a", 7, "x"), f.put("b", 3, "x")
	for query, want := range map[string][]uuid.UUID{
		"service=a&state=failed": failed,
		"service=a":              slices.Concat(pending, failed),
		"state=pending":          slices.Concat(pending, other),
		"service=none":           nil,
	} {
		var got []uuid.UUID
		for page, first := (api.Page{}), true; first || page.Next != ""; first = false {
			page = as[api.Page](f.ask("GET /api/v1/jobs?limit=3&"+query+"&cursor="+api.Ref(page.Next), "").want(200))
			for _, job := range page.Jobs {
				got = append(got, uuid.UUID(job.ID))
			}
		}
		byID := func(a, b uuid.UUID) int { return bytes.Compare(a[:], b[:]) }
		testkit.Same(t, slices.SortedFunc(slices.Values(got), byID), slices.SortedFunc(slices.Values(want), byID))
	}
	for query, text := range map[string]string{
		"state=dead": "unknown state", "limit=0": "limit", "limit=1001": "limit", "cursor=junk": "cursor",
		"servce=a": "servce", "service=": "empty", "service=a&service=b": "repeated", "service=%zz": "percent-encode",
	} {
		f.ask("GET /api/v1/jobs?"+query, "").want(400, text)
	}
}

func TestInspectBoundsFramesAndDownloadGivesThemWhole(t *testing.T) {
	f := start(t)
	long, markup := "x"+strings.Repeat("é", previewBytes), "<script>alert(1)</script>"
	frames := append([]string{long, "\x1b[2J", markup}, make([]string, previewFrames)...)
	id := f.put("a", 1, frames...)[0]
	job := jobPath(id)

	detail := as[api.Detail](f.ask("GET /api/v1/jobs/"+strings.ToUpper(id.String()), "").want(200))
	request := detail.Request
	if request.Count != len(frames) || len(request.Frames) != previewFrames || detail.Reply != nil {
		t.Fatalf("got %d of %d frames, and the reply %v", len(request.Frames), request.Count, detail.Reply)
	}
	if first := request.Frames[0]; !first.Truncated || first.Size != len(long) || first.Text == nil || *first.Text != long[:previewBytes-1] {
		t.Errorf("the long frame is %+v", first)
	}
	if second := request.Frames[1]; second.Text != nil || string(second.Base64) != frames[1] {
		t.Errorf("the frame with a control character is %+v", second)
	}

	for index, want := range frames[:4] {
		got := f.ask(fmt.Sprintf("GET %s/frames/request/%d", job, index), "").want(200)
		if string(got.body) != want || got.header.Get("Content-Type") != "application/octet-stream" ||
			!strings.HasPrefix(got.header.Get("Content-Disposition"), "attachment") || got.header.Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("frame %d came as %.40q with %v", index, got.body, got.header)
		}
	}
	for _, path := range []string{"request/-1", "request/35", "request/x", "reply/0"} {
		f.ask("GET "+job+"/frames/"+path, "").want(404, "no such frame")
	}
	f.ask("GET "+job+"/frames/body/0", "").want(400, "request or reply")
	f.ask("GET /api/v1/jobs/123", "").want(400, "not a UUID")
	f.ask("GET "+jobPath(uuid.Max), "").want(404, "unknown-job")
}

func TestRetryAndCloseOne(t *testing.T) {
	f := start(t)
	job := jobPath(f.put("a", 1, "x")[0])
	f.ask("POST "+job+"/retry", "").want(409, "is pending")
	f.settle("a", store.Outcome{Verdict: store.Retry, Delay: time.Hour})
	f.ask("POST "+job+"/retry", "").want(200, `"state":"pending"`, `"attempts":1`)
	f.settle("a", succeed("r"))
	f.ask("POST "+job+"/retry", "").want(409, "is done")
	f.ask("DELETE "+job, "").want(204)
	f.ask("DELETE "+job, "").want(204)
	f.ask("POST "+job+"/retry", "").want(404)
}

func TestCancel(t *testing.T) {
	f := start(t)
	done := f.put("a", 1, "x")[0]
	f.settle("a", succeed())
	f.ask("POST "+jobPath(done)+"/cancel", "").want(200, `"state":"done"`)
	f.ask("POST "+jobPath(uuid.Max)+"/cancel", "").want(404, "unknown-job")
	ids := f.put("a", 6, "x")
	for range 2 {
		f.ask("POST "+jobPath(ids[0])+"/cancel", "").want(200, `"state":"failed"`, `"last_error":"cancelled`)
	}
	f.ask("POST /api/v1/bulk/cancel", selection(ids[1], ids[2], uuid.Max)).want(200, `{"count":2}`)
	for _, query := range []string{"", "?state=done"} {
		f.ask("POST /api/v1/bulk/cancel"+query, "").want(400, "not done or failed")
	}
	f.wantCounts("a", api.Counts{Pending: 3, Done: 1, Failed: 3})
	f.runBulk("cancel?state=pending&limit=2", 3, func() {})
	f.wantCounts("a", api.Counts{Done: 1, Failed: 6})
}

func TestTheIdempotencyKeyHeader(t *testing.T) {
	f := start(t)
	const submit, body = "POST /api/v1/jobs?service=a", `{"frames": ["x"]}`
	id := as[api.Result](f.ask(submit, body, "Idempotency-Key", `k"1`).want(201, `"key":"k\"1"`)).ID.String()
	f.ask(submit, body, "Idempotency-Key", `"k\"1"`).want(201, id)
	f.ask(submit, `{"frames": ["x"], "options": {"key": "k\"1"}}`, "Idempotency-Key", "another").want(201, id)
	f.raw("?service=a", "x", "Idempotency-Key", `k"1`).want(201, id)
	f.ask("POST /api/v1/batch?service=a", `{"submissions": [`+body+`]}`, "Idempotency-Key", `k"1`).want(200, id)
	f.ask("POST /api/v1/batch?service=a", `{"submissions": [`+body+","+body+`]}`, "Idempotency-Key", "k2").want(400, "give each")
	f.ask(submit, `{"frames": ["y"]}`, "Idempotency-Key", `k"1`).want(400, "different body")
	f.ask(submit, body, "Idempotency-Key", strings.Repeat("k", 2000)).want(400, "key")
	f.ask(submit, body, "Idempotency-Key", "\xff").want(400, "UTF-8")
	f.wantCounts("a", api.Counts{Pending: 1})
}

func TestAnyServiceNameWorks(t *testing.T) {
	f := start(t)
	names := []string{".", "..", "a/b", "/", "a b+c", "50%", "%FF", "\xff", "\xfe", "a?b#c&d=e;f", "<b>", `\xff`, "Ünï"}
	for _, name := range names {
		query := "?service=" + api.Ref(name)
		job := as[api.Result](f.ask("POST /api/v1/jobs"+query, `{"frames": ["x"]}`).want(201))
		f.ask("POST /api/v1/services/pause"+query, "").want(200)
		page := as[api.Page](f.ask("GET /api/v1/jobs?service="+job.Ref, "").want(200))
		if len(page.Jobs) != 1 || api.Exact(page.Jobs[0].Ref) != name || !f.service(name).Paused {
			t.Errorf("%q: listed %+v", name, page.Jobs)
		}
	}
	testkit.Same(t, bytes.Count(f.ask("GET /metrics", "").want(200).body, []byte("\ntitanic_paused{")), len(names))
}

func FuzzParseSubmission(f *testing.F) {
	f.Add([]byte(`{"service": "a", "frames": ["x\ud83d\ude00\ufffd", {"base64": "AA=="}, {"text": ""}], "options": {"delay": "1s"}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		_, options, frames, err := parseSubmission(body, "")
		if err == nil && (len(frames) == 0 || options.Check() != nil) {
			t.Errorf("accepted %q with %+v", frames, options)
		}
		if err != nil && refusalOf(err).Code == wire.CodeStorage {
			t.Errorf("bad input is reported as a fault: %v", err)
		}
	})
}

func FuzzEncodeFrame(f *testing.F) {
	f.Add([]byte("héllo"), uint8(2))
	f.Fuzz(func(t *testing.T, frame []byte, limit uint8) {
		encoded := wire.EncodeFrame(frame, int(limit))
		kept := encoded.Base64
		if encoded.Text != nil {
			kept = []byte(*encoded.Text)
		}
		if len(kept) > int(limit) || !bytes.HasPrefix(frame, kept) || encoded.Truncated != (len(kept) < len(frame)) {
			t.Errorf("%q became %+v", frame, encoded)
		}
	})
}
