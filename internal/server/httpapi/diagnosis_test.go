package httpapi

import (
	"testing"
	"time"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func reasonOf(why *api.Stuck) string {
	if why == nil {
		return ""
	}
	return why.Reason
}

func TestWhyAServiceIsStuck(t *testing.T) {
	with := func(certainty link.Certainty, workers int) serverHealth {
		state := reachedState()
		state.OtherWorkers = link.Presence{Certainty: certainty, Workers: workers}
		return serverHealth{state: *state}
	}
	leased := func(server serverHealth) serverHealth {
		server.state.Leased = map[string]bool{"a": true}
		return server
	}
	healthy, unwritable := with(link.Exact, 2), with(link.Exact, 2)
	standby := with(link.Exact, 2)
	standby.state.Broker = &live.Broker{Star: "passive"}
	unwritable.storeError = store.ErrFull
	pending, calm, failing := store.Counts{Pending: 1}, metrics.Recent{}, metrics.Recent{Streak: failingStreak, LastFailure: metrics.Timeout}
	busy := store.Counts{Pending: 1, Running: 1}
	for name, c := range map[string]struct {
		counts store.Counts
		server serverHealth
		recent metrics.Recent
		want   string
	}{
		"at work":                   {pending, healthy, metrics.Recent{Streak: 1}, ""},
		"nothing to do":             {store.Counts{Done: 1, Scheduled: 1}, with(link.Exact, 0), calm, ""},
		"no workers":                {pending, with(link.Exact, 0), calm, api.StuckNoWorkers},
		"another server's workers":  {busy, with(link.Exact, 0), calm, ""},
		"a hint of none":            {busy, with(link.StandardMMI, 0), calm, api.StuckNoWorkers},
		"a silent lease holder":     {busy, leased(with(link.StandardMMI, 0)), calm, ""},
		"a blind broker":            {pending, with(link.NoMMI, 0), calm, ""},
		"perhaps all busy":          {busy, with(link.IdleOnly, 0), calm, ""},
		"none free, none running":   {pending, with(link.IdleOnly, 0), calm, api.StuckNoWorkers},
		"broker away":               {pending, serverHealth{}, failing, api.StuckBrokerAway},
		"broker away, HTTP workers": {pending, leased(serverHealth{}), calm, ""},
		"a passive broker":          {pending, standby, calm, api.StuckBrokerAway},
		"passive, HTTP workers":     {pending, leased(standby), calm, ""},
		"disk full":                 {pending, unwritable, calm, api.StuckStore},
		"failing":                   {pending, healthy, failing, api.StuckFailing},
		"drained":                   {store.Counts{Failed: 3}, healthy, failing, ""},
	} {
		summary := summarize(store.Service{Name: "a", Counts: c.counts}, c.server.state, c.recent, time.Now())
		if got := reasonOf((&diagnosis{serverHealth: c.server}).stuck(t.Context(), summary, c.recent)); got != c.want {
			t.Errorf("%s: the reason is %q, want %q", name, got, c.want)
		}
	}
}

func (f *fixture) submit(s store.Submission, jobs int) store.Receipt {
	f.t.Helper()
	for range jobs {
		s.Bodies = append(s.Bodies, testkit.Frames("x"))
	}
	receipt := f.store.Submit(f.t.Context(), []store.Submission{s})[0]
	testkit.Must(f.t, receipt.Err)
	return receipt
}

func TestScheduledJobsTellOfFailuresAndBlockedGroups(t *testing.T) {
	onBothStores(t, func(t *testing.T, f *fixture) {
		f.submit(store.Submission{Service: "a", Delay: time.Hour}, 2)
		for range failingStreak {
			f.server.config.Metrics.AttemptEnded("a", metrics.Retry, 0, 0)
		}
		testkit.Same(t, reasonOf(f.service("a").Stuck), "")

		head := f.submit(store.Submission{Service: "a", Group: "tenant-7", Ordered: true}, 3).IDs[0]
		testkit.Same(t, reasonOf(f.service("a").HeldBack), "")
		f.settle("a", store.Outcome{Verdict: store.Retry, Delay: time.Hour, Reason: "later"})
		service := f.service("a")
		testkit.Same(t, reasonOf(service.Stuck), api.StuckFailing)
		testkit.Same(t, service.HeldBack, because(api.HeldByBlockedGroup,
			`The ordered group "tenant-7" waits for job %s, which is being retried.`, wire.ID(head)))
	})
}

func TestAQuotaHoldsBackUntilTheRefusedWouldFit(t *testing.T) {
	f := start(t, func(c *Config) {
		c.Quotas = func() storage.Quotas {
			return storage.Quotas{All: store.Quota{Jobs: 3}, Services: map[string]store.Quota{"a": {Bytes: 10}}}
		}
	})
	first := f.put("a", 2, "1234")[0]
	testkit.Same(t, reasonOf(f.service("a").HeldBack), "")
	f.server.config.Metrics.Refused("a", store.Quota{Jobs: 1, Bytes: 4})
	f.ask("GET /api/v1/status?service=a", "").want(200, `"quota"`, "New jobs are refused: the quota of 10 bytes for service")
	f.ask("DELETE /api/v1/jobs/"+first.String(), "").want(204)
	testkit.Same(t, reasonOf(f.service("a").HeldBack), "")
	f.put("b", 2, "x")
	f.ask("GET /api/v1/status?service=a", "").want(200, "the quota of 3 jobs is")
}

func TestRateText(t *testing.T) {
	for perSecond, want := range map[float64]string{2500: "2500 a second", 0.5: "30 a minute", 1.0 / 60: "1 a minute", 7.0 / 3600: "7 an hour", 1.0 / 86400: "1 a day"} {
		testkit.Same(t, rateText(perSecond), want)
	}
}
