package metrics

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	"github.com/spf13/viper"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/store"
)

// rig is metrics over a real store, with every family in use.
type rig struct {
	*Metrics
	t       *testing.T
	store   store.Store
	handler http.Handler
}

func newRig(t *testing.T) rig {
	m := New("1.2.3")
	jobs, err := store.Open(t.Context(), t.TempDir(), store.Options{OnCommit: m.Committed, Log: testkit.Log(t)})
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, jobs.Close()) })
	state := func(context.Context) (live.State, error) {
		return live.State{
			Links:   []live.Link{{Endpoint: "tcp://a:1", Reached: true}, {Endpoint: "tcp://b:1"}, {Endpoint: "tcp://a:1"}},
			Workers: map[string]link.Presence{"mail": {Certainty: link.Exact, Workers: 3}},
			Overdue: map[string]int{"mail": 2},
			Broker:  &live.Broker{Workers: 4, Queued: 5, QueuedBytes: 6, Dropped: map[string]uint64{"expired": 7}, Star: "active", StarPeerUp: true},
		}, nil
	}
	r := rig{m, t, jobs, m.Handler(jobs, state, testkit.Log(t))}
	r.put("mail", "mail")
	m.AttemptEnded("mail", Succeeded, time.Second, 3*time.Second)
	return r
}

func (r rig) put(services ...string) {
	var submissions []store.Submission
	for _, service := range services {
		submissions = append(submissions, store.Submission{Service: service, Bodies: [][][]byte{testkit.Frames("abc")}})
		r.Submitted(service, 1)
	}
	for _, receipt := range r.store.Submit(r.t.Context(), submissions) {
		testkit.Must(r.t, receipt.Err)
	}
}

// scrape fails the test unless each of lines is there.
func (r rig) scrape(lines ...string) string {
	r.t.Helper()
	recorder := httptest.NewRecorder()
	r.handler.ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	text := recorder.Body.String()
	for _, line := range lines {
		testkit.WantText(r.t, text, "\n"+line+"\n")
	}
	return text
}

func TestScrape(t *testing.T) {
	r := newRig(t)
	r.put("unknown")
	testkit.Must(t, r.store.SetPaused(t.Context(), "mail", true))
	for _, outcome := range []Outcome{Retry, Retry, Timeout, Lost, Failed, TimeLimit, Snoozed, Cancelled} {
		r.AttemptEnded("mail", outcome, time.Second, 4*time.Second)
	}
	r.Submitted("emptied", 1)
	text := r.scrape(
		`titanic_jobs{service="mail",state="pending"} 2`, `titanic_jobs{service="mail",state="failed"} 0`,
		`titanic_jobs{service="emptied",state="pending"} 0`,
		`titanic_overdue_attempts{service="mail"} 2`,
		`titanic_job_bytes{service="mail"} 6`, `titanic_paused{service="mail"} 1`, `titanic_workers{service="mail"} 3`,
		`titanic_submitted_total{service="mail"} 2`, `titanic_failures_total{service="mail"} 6`,
		`titanic_attempts_total{outcome="time-limit",service="mail"} 1`, `titanic_attempts_total{outcome="snoozed",service="mail"} 1`,
		`titanic_attempts_total{outcome="cancelled",service="mail"} 1`,
		`titanic_attempts_total{outcome="retry",service="mail"} 2`, `titanic_attempts_total{outcome="lost",service="unknown"} 0`,
		`titanic_attempt_duration_seconds_sum{service="mail"} 9`, `titanic_job_duration_seconds_sum{service="mail"} 7`,
		`titanic_broker_connected{endpoint="tcp://a:1"} 1`, `titanic_broker_connected{endpoint="tcp://b:1"} 0`,
		`titanic_broker_workers 4`, `titanic_broker_queued_requests 5`, `titanic_broker_queued_bytes 6`,
		`titanic_broker_dropped_total{reason="expired"} 7`, `titanic_star_state{state="active"} 1`, `titanic_star_active 1`,
		`titanic_star_peer_up 1`, `titanic_store_writable 1`, `titanic_store_readable 1`, `titanic_build_info{version="1.2.3"} 1`,
		`# TYPE go_goroutines gauge`, `# TYPE process_cpu_seconds_total counter`)
	for _, wrong := range []string{`titanic_workers{service="unknown"}`, "titanic_commit_duration_seconds_count 0\n",
		"titanic_store_allocated_bytes 0\n", "titanic_oldest_pending_age_seconds{service=\"mail\"} 0\n"} {
		if strings.Contains(text, wrong) {
			t.Errorf("the scrape has %s", wrong)
		}
	}
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("against Prometheus's conventions: %v, %v", problems, err)
	}
}

func TestLabelsAreBoundedAndNothingIsUncounted(t *testing.T) {
	r := newRig(t)
	const services = maxTracked + 100
	var names []string
	for i := range services {
		names = append(names, fmt.Sprintf("s\xff%d", i))
	}
	r.put(names...)
	overflowed := services + 1 - maxLabelled
	text := r.scrape(`titanic_jobs{service="s\\xff0",state="pending"} 1`,
		fmt.Sprintf(`titanic_jobs{service="titanic.other",state="pending"} %d`, overflowed),
		fmt.Sprintf(`titanic_submitted_total{service="titanic.other"} %d`, overflowed))
	labels := regexp.MustCompile(`service="[^"]*"`).FindAllString(text, -1)
	slices.Sort(labels)
	testkit.Same(t, len(slices.Compact(labels)), maxLabelled+1)
	testkit.Same(t, len(r.services), maxTracked)
}

func TestIdleServicesGiveUpTheirLabels(t *testing.T) {
	r := newRig(t)
	for i := range maxLabelled {
		r.AttemptEnded(fmt.Sprint("brief", i), Failed, 0, 0)
	}
	r.started = r.started.Add(-forgetAfter)
	r.scrape()
	r.put("new")
	if text := r.scrape(`titanic_submitted_total{service="new"} 1`, `titanic_submitted_total{service="mail"} 2`); strings.Contains(text, "brief") {
		t.Error("an idle service still has series")
	}
}

func TestHistory(t *testing.T) {
	var h history
	h.at(0).Submitted = 1
	h.at(2 * Step).Submitted = 2
	h.at(Step).Submitted++ // a writer that read the clock early
	for _, c := range []struct {
		now  time.Duration
		want map[int]uint32 // by steps before now
	}{
		{2 * Step, map[int]uint32{2: 1}},
		{3 * Step, map[int]uint32{3: 1, 1: 3}},
		{samplesKept * Step, map[int]uint32{samplesKept: 1, samplesKept - 2: 3}},
		{(samplesKept + 1) * Step, map[int]uint32{samplesKept - 1: 3}},
		{1000 * time.Hour, nil},
	} {
		samples := make([]Sample, samplesKept)
		h.read(c.now, samples)
		for i, sample := range samples {
			if want := c.want[samplesKept-i]; sample.Submitted != want {
				t.Errorf("at %v, sample %d is %d, want %d", c.now, i, sample.Submitted, want)
			}
		}
	}
}

func TestThroughputAndStreaks(t *testing.T) {
	r := newRig(t)
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			r.Submitted("other", 10)
			r.AttemptEnded("mail", Timeout, 0, 0)
			r.scrape()
		})
	}
	group.Wait()
	r.started = r.started.Add(-Step)
	for service, want := range map[string]Sample{"": {42, 1, 4}, "mail": {2, 1, 4}, "none": {}} {
		var sum Sample
		samples, _ := r.Throughput(service)
		for _, s := range samples {
			sum = Sample{sum.Submitted + s.Submitted, sum.Succeeded + s.Succeeded, sum.Unsuccessful + s.Unsuccessful}
		}
		testkit.Same(t, sum, want)
	}
	if recent := r.Recent("mail"); recent.Streak != 4 || recent.LastFailure != Timeout {
		t.Errorf("after timeouts: %+v", recent)
	}
	r.AttemptEnded("mail", Succeeded, 0, 0)
	r.started = r.started.Add(-Step)
	if recent := r.Recent("mail"); recent.Streak != 0 || recent.Rate == 0 {
		t.Errorf("after a success: %+v", recent)
	}
}

func TestHooksDoNotAllocate(t *testing.T) {
	m := New("")
	allocations := testing.AllocsPerRun(100, func() {
		m.Submitted("mail", 1)
		m.AttemptEnded("mail", Retry, time.Second, time.Second)
		m.Committed(time.Millisecond)
	})
	testkit.Same(t, allocations, 0)
}

var metricName = regexp.MustCompile(`\btitanic_\w+`)

func TestAlertsNameOnlyMetricsThatExist(t *testing.T) {
	file := viper.New()
	file.SetConfigFile("../../../packaging/alerts.yml")
	testkit.Must(t, file.ReadInConfig())
	var groups []struct {
		Rules []struct{ Alert, Expr string }
	}
	testkit.Must(t, file.UnmarshalKey("groups", &groups))
	if len(groups) == 0 {
		t.Fatal("there are no rules")
	}
	text := newRig(t).scrape()
	for _, group := range groups {
		for _, rule := range group.Rules {
			names := metricName.FindAllString(rule.Expr, -1)
			if len(names) == 0 {
				t.Errorf("%s names no metric", rule.Alert)
			}
			for _, name := range names {
				if !regexp.MustCompile(`(?m)^` + name + `[ {]`).MatchString(text) {
					t.Errorf("%s names %s, which does not exist", rule.Alert, name)
				}
			}
		}
	}
}

func TestTheManualListsEveryMetric(t *testing.T) {
	names := func(text string) []string {
		return slices.Compact(slices.Sorted(slices.Values(metricName.FindAllString(text, -1))))
	}
	types := regexp.MustCompile(`# TYPE \w+`).FindAllString(newRig(t).scrape(), -1)
	testkit.Same(t, names(testkit.ReadFile(t, "../../../docs/monitoring.md")), names(strings.Join(types, " ")))
}

func BenchmarkHooks(b *testing.B) {
	m := New("")
	for b.Loop() {
		m.Submitted("mail", 1)
		m.AttemptEnded("mail", Succeeded, time.Millisecond, time.Second)
	}
}
