package httpapi

import (
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

func wantEnded(a answer, ended []uuid.UUID, unknown ...uuid.UUID) {
	a.t.Helper()
	results, got := as[api.Results](a.want(200)), []wire.ID{}
	for _, job := range results.Jobs {
		got = append(got, job.ID)
	}
	testkit.Same(a.t, [][]wire.ID{got, results.Unknown}, [][]wire.ID{wireIDs(ended), wireIDs(unknown)})
}

func TestWaitingForMany(t *testing.T) {
	onBothStores(t, func(t *testing.T, f *fixture) {
		answers := make(chan answer)
		wait := func(query string, ids ...uuid.UUID) {
			go func() { answers <- f.ask("POST /api/v1/wait?wait=1m"+query, selection(ids...)) }()
			f.awaitWaiter()
		}
		a, b, c, d := f.put("a", 1, "x")[0], f.put("b", 1, "x")[0], f.put("c", 1, "x")[0], f.put("d", 1, "x")[0]
		wantEnded(f.ask("POST /api/v1/wait?wait=1ms", selection(a, b)), nil)
		wantEnded(f.ask("POST /api/v1/wait?wait=1m", selection()), nil)
		wantEnded(f.ask("POST /api/v1/wait?wait=1m", selection(a, uuid.Max)), nil, uuid.Max)

		wait("", b, a, a)
		f.settle("a", succeed("one", "\xff"))
		wantEnded((<-answers).want(200, `"reply":[{"size":3,"text":"one"},{"size":1,"base64":"/w=="}]`), []uuid.UUID{a})

		wait("&until=all", c, b, a)
		f.settle("b", failure)
		f.ask("DELETE "+jobPath(c), "").want(204)
		wantEnded((<-answers).want(200, "it broke"), []uuid.UUID{b, a}, c)

		// With no room to watch the jobs, the wait is brief.
		testkit.Until(t, "no job to be watched", func() bool { return f.server.watchedJobs.TryAcquire(maxWatchedJobs) })
		wantEnded(f.ask("POST /api/v1/wait?wait=1m&until=all", selection(a, d)), []uuid.UUID{a})
		f.server.watchedJobs.Release(maxWatchedJobs)

		large := f.put("large", 3, "x")
		f.settle("large", succeed(strings.Repeat("x", answerBytes/2)))
		wantEnded(f.ask("POST /api/v1/wait", selection(uuid.Max, large[0], large[1], c, large[2])), large[:2], uuid.Max)

		f.ask("POST /api/v1/wait?until=most", selection(a)).want(400, "any or all")
		f.ask("POST /api/v1/wait", `{"uuids": ["junk"]}`).want(400, "not a UUID")
		wait("&until=all", a, d)
		f.server.Drain()
		wantEnded(<-answers, []uuid.UUID{a})
	})
}
