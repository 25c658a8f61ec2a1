package feed_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func newReporter(t *testing.T, config feed.Config) *feed.Reporter {
	reporter, err := feed.NewReporter(config)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, reporter.Close()) })
	return reporter
}

func awaitProgress(t *testing.T, server feedtest.Server, id uuid.UUID, want string) {
	t.Helper()
	testkit.Until(t, "the progress is "+strconv.Quote(want), func() bool {
		text, _ := server.Progress(id)
		return text == want
	})
}

func TestReportsReachEveryServerWheneverItStarts(t *testing.T) {
	t.Parallel()
	keys := brokertest.NewKeys(t)
	jobs, id := feedtest.NewStore(t), uuid.New()
	first := feedtest.Start(t, jobs, feedserver.Config{Curve: keys.Server})
	later := feedserver.Config{Endpoint: testkit.FreeEndpoint(t), Curve: keys.Server}
	reporter := newReporter(t, feed.Config{Servers: []string{later.Endpoint, first.Endpoint()}, Curve: keys.Worker})

	testkit.Must(t, reporter.Report(id, "begun", 0))
	awaitProgress(t, first, id, "begun")
	for range 2 {
		second := feedtest.Start(t, jobs, later)
		awaitProgress(t, second, id, "begun")
		second.Stop()
	}
	for i := range 10_000 {
		testkit.Must(t, reporter.Report(id, strconv.Itoa(i), 0))
	}
	awaitProgress(t, first, id, "9999")
}

func TestReportsEnd(t *testing.T) {
	t.Parallel()
	server, id := feedtest.Start(t, feedtest.NewStore(t), feedserver.Config{}), uuid.New()
	reporter := newReporter(t, configFor(t, server.Endpoint()))
	for text, ttl := range map[string]time.Duration{"": 0, "brief": 2 * time.Second} {
		testkit.Must(t, reporter.Report(id, "lasting", time.Hour))
		awaitProgress(t, server, id, "lasting")
		testkit.Must(t, reporter.Report(id, text, ttl))
		awaitProgress(t, server, id, "")
	}
}

func TestCloseSendsTheLastReport(t *testing.T) {
	t.Parallel()
	server, id := feedtest.Start(t, feedtest.NewStore(t), feedserver.Config{}), uuid.New()
	reporter := newReporter(t, configFor(t, server.Endpoint()))
	testkit.Must(t, reporter.Report(id, "first", 0))
	awaitProgress(t, server, id, "first")
	testkit.Must(t, reporter.Report(id, "last", 0))
	testkit.Must(t, reporter.Close())
	awaitProgress(t, server, id, "last")
	testkit.WantError(t, reporter.Report(id, "too late", 0), "closed")
}

func TestReporterWithoutAServerKeepsTheNewest(t *testing.T) {
	t.Parallel()
	endpoint := testkit.FreeEndpoint(t)
	reporter, ids := newReporter(t, configFor(t, endpoint)), make([]uuid.UUID, 5000)
	for i := range ids {
		ids[i] = uuid.New()
		testkit.Must(t, reporter.Report(ids[i], "x", time.Hour))
	}
	testkit.WantError(t, reporter.Report(ids[0], strings.Repeat("x", feed.MaxProgress+1), 0), "at most")
	server := feedtest.Start(t, feedtest.NewStore(t), feedserver.Config{Endpoint: endpoint})
	awaitProgress(t, server, ids[len(ids)-1], "x")
	if _, kept := server.Progress(ids[0]); kept {
		t.Error("the oldest report was kept")
	}
}
