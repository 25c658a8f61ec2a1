package httpapi

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
)

func (f *fixture) raw(query, body string, headers ...string) answer {
	return f.ask("POST /api/v1/raw"+query, body, append(headers, "Content-Type", "application/octet-stream")...)
}

func (f *fixture) request(id uuid.UUID) []string {
	frames, err := f.store.Request(f.t.Context(), id)
	testkit.Must(f.t, err)
	return testkit.Strings(frames)
}

func TestARawBodyTakesItsOptionsFromTheQuery(t *testing.T) {
	f := start(t)
	const photo = "\xff\xd8\x00{\r\n"
	job := as[api.Result](f.raw("?service=a&key=17&priority=-3&max_attempts=2&delay=7d&envelope=true&time_limit=1m", photo).
		want(201, `"key":"17"`, `"priority":-3`, `"max_attempts":2`, `"envelope":true`, `"time_limit":"1m0s"`))
	testkit.Same(t, job.RunAt.Sub(job.CreatedAt), 7*24*time.Hour)
	testkit.Same(t, f.request(uuid.UUID(job.ID)), []string{photo})

	for query, text := range map[string]string{
		"": "service name is empty", "?service=a&priority=high": "priority", "?service=a&priority=null": "priority",
		"?service=a&envelope=1": "true or false", "?service=a&ttl=5": "ttl", "?service=a&dealy=1s": "dealy", "?service=a&key=%FF": "UTF-8",
	} {
		f.raw(query, "x").want(400, text)
	}
	f.raw("?service=a", strings.Repeat("x", testMaxSize+1)).want(413, "--max-size")
	f.wantCounts("a", api.Counts{Scheduled: 1})
}

// curl calls any body a form, and sends one from a pipe in chunks.
func TestARawBodyMayHaveAnyTypeAndComeInChunks(t *testing.T) {
	f := start(t)
	for size, status := range map[int]int{0: 201, 5: 201, smallBody + 1: 201, testMaxSize: 201, testMaxSize + 1: 413} {
		body := strings.Repeat("&", size)
		request, err := http.NewRequestWithContext(testkit.Context(t), http.MethodPost, f.server.URL()+"/api/v1/raw?service=a",
			io.NopCloser(strings.NewReader(body)))
		testkit.Must(t, err)
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		response, err := f.client.Do(request)
		testkit.Must(t, err)
		testkit.Must(t, response.Body.Close())
		testkit.Same(t, response.StatusCode, status)
		if id, stored := strings.CutPrefix(response.Header.Get("Location"), api.Prefix+"/jobs/"); stored {
			testkit.Same(t, f.request(uuid.MustParse(id)), []string{body})
		}
	}
	testkit.Until(t, "the budget to be free", func() bool { return f.server.rawBodies.all.TryAcquire(2 * f.server.submitBodies.each) })
	f.raw("?service=a", "small bodies wait for no budget").want(201)
}

func TestOnlyAReplyIsARawSuccess(t *testing.T) {
	f := start(t)
	answers := make(chan answer)
	go func() { answers <- f.raw("?service=a&wait=1m", "x") }()
	f.awaitWaiter()
	f.settle("a", succeed("<html>", "", "\xff"))
	got := (<-answers).want(200)
	testkit.Same(t, []string{string(got.body), got.header.Get("Titanic-Frames")}, []string{"<html>\xff", "3"})
	testkit.WantText(t, got.header.Get("Content-Disposition"), "attachment")
	f.ask("GET "+got.header.Get("Location")+"/raw", "").want(200, "<html>\xff")

	job := f.raw("?service=a&wait=1ms", "x").want(409, "stored and pending").header.Get("Location")
	f.ask("GET "+job+"/raw", "").want(409, job)
	f.settle("a", failure)
	f.ask("GET "+job+"/raw", "").want(422, `"code":"failed"`, "it broke")
}
