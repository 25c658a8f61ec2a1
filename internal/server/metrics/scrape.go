package metrics

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/store"
)

const (
	// Under Prometheus's default timeout, so that a dead store is still reported.
	storeTimeout = 5 * time.Second
	maxScrapes   = 8
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

var (
	jobsDesc     = describe("titanic_jobs", "Jobs in the store.", "service", "state")
	jobBytesDesc = describe("titanic_job_bytes", "Bytes in the stored requests and replies.", "service")
	oldestDesc   = describe("titanic_oldest_pending_age_seconds", "How long the oldest pending job has waited; 0 if none is pending.", "service")
	pausedDesc   = describe("titanic_paused", "1 if the service is paused.", "service")
	workersDesc  = describe("titanic_workers", "Workers, busy ones too; 0 or 1 if the broker tells only none or some; absent if unknown.", "service")
	overdueDesc  = describe("titanic_overdue_attempts", "Attempts of this server that timed out or were told to stop, and are known to run on.", "service")

	readableDesc  = describe("titanic_store_readable", "1 if this scrape could read the store.")
	writableDesc  = describe("titanic_store_writable", "1 if the store takes writes.")
	allocatedDesc = describe("titanic_store_allocated_bytes", "Disk space that the store takes.")
	reusableDesc  = describe("titanic_store_reusable_bytes", "The part of that space which is free for new jobs.")

	loopDesc          = describe("titanic_loop_responsive", "1 if the socket loop answered this scrape.")
	connectedDesc     = describe("titanic_broker_connected", "1 if the broker is reached.", "endpoint")
	brokerWorkersDesc = describe("titanic_broker_workers", "Workers registered with the broker in this process.")
	queuedDesc        = describe("titanic_broker_queued_requests", "Requests that wait in that broker for a worker.")
	queuedBytesDesc   = describe("titanic_broker_queued_bytes", "Bytes in those requests.")
	droppedDesc       = describe("titanic_broker_dropped_total", "Messages that the broker dropped.", "reason")
	starDesc          = describe("titanic_star_state", "1 for the broker's present Binary Star state.", "state")
	starPeerDesc      = describe("titanic_star_peer_up", "1 if the other broker of the Binary Star pair is heard.")
	starActiveDesc    = describe("titanic_star_active", "1 if this broker is the active one of its Binary Star pair.")
)

// Handler serves the metrics, reading the store, which may be nil, and the live
// state at each scrape.
func (m *Metrics) Handler(jobs store.Store, state live.Source, log *slog.Logger) http.Handler {
	gauges := prometheus.NewRegistry()
	gauges.MustRegister(&scraper{m, jobs, state, log})
	return promhttp.HandlerFor(prometheus.Gatherers{gauges, m.registry}, promhttp.HandlerOpts{
		ErrorLog:            slog.NewLogLogger(log.Handler(), slog.LevelWarn),
		ErrorHandling:       promhttp.ContinueOnError,
		MaxRequestsInFlight: maxScrapes,
	})
}

// scraper collects the gauges, which are read at each scrape.
type scraper struct {
	metrics *Metrics
	store   store.Store
	state   live.Source
	log     *slog.Logger
}

type sink chan<- prometheus.Metric

func (s sink) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (s sink) flag(desc *prometheus.Desc, on bool, labels ...string) {
	if on {
		s.gauge(desc, 1, labels...)
	} else {
		s.gauge(desc, 0, labels...)
	}
}

// Describe names nothing, as the families depend on how the server is set up.
func (*scraper) Describe(chan<- *prometheus.Desc) {}

func (s *scraper) Collect(metrics chan<- prometheus.Metric) {
	out := sink(metrics)
	state, err := s.state.Read(context.Background())
	out.flag(loopDesc, err == nil)
	collectBrokers(out, state)
	if s.store == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), storeTimeout)
	defer cancel()
	if err = errors.Join(s.collectServices(ctx, out, state), s.collectUsage(ctx, out)); err != nil {
		s.log.Warn("cannot read the store for metrics", "error", err)
	}
	out.flag(readableDesc, err == nil)
	out.flag(writableDesc, s.store.Writable(ctx) == nil)
}

func collectBrokers(out sink, state live.State) {
	reached := map[string]bool{} // an endpoint may be given twice
	for _, l := range state.Links {
		reached[l.Endpoint] = reached[l.Endpoint] || l.Reached
	}
	for endpoint, on := range reached {
		out.flag(connectedDesc, on, label(endpoint))
	}
	broker := state.Broker
	if broker == nil {
		return
	}
	out.gauge(brokerWorkersDesc, float64(broker.Workers))
	out.gauge(queuedDesc, float64(broker.Queued))
	out.gauge(queuedBytesDesc, float64(broker.QueuedBytes))
	for reason, count := range broker.Dropped {
		out <- prometheus.MustNewConstMetric(droppedDesc, prometheus.CounterValue, float64(count), reason)
	}
	if broker.Star != "" {
		out.flag(starDesc, true, broker.Star)
		out.flag(starActiveDesc, !broker.Standby())
		out.flag(starPeerDesc, broker.StarPeerUp)
	}
}

func (s *scraper) collectUsage(ctx context.Context, out sink) error {
	usage, err := s.store.Usage(ctx)
	if err == nil {
		out.gauge(allocatedDesc, float64(usage.Allocated))
		out.gauge(reusableDesc, float64(usage.Reusable))
	}
	return err
}

func (s *scraper) collectServices(ctx context.Context, out sink, state live.State) error {
	services, err := s.store.Services(ctx)
	if err != nil {
		return err
	}
	now, err := s.store.Now(ctx)
	if err != nil {
		return err
	}
	for label, members := range s.metrics.byLabel(services) {
		collectLabel(out, label, members, now)
		overdue := 0
		for _, service := range members {
			overdue += state.Overdue[service.Name]
		}
		out.gauge(overdueDesc, float64(overdue), label)
		// A sum over unrelated services would hide those that have no workers.
		if label == overflowLabel {
			continue
		}
		if presence := state.WorkersOf(members[0].Name); presence.Certainty > link.IdleOnly || presence.Workers > 0 {
			out.gauge(workersDesc, float64(presence.Workers), label)
		}
	}
	return nil
}

func collectLabel(out sink, label string, members []store.Service, now time.Time) {
	for _, state := range store.States() {
		var jobs int64
		for _, service := range members {
			jobs += service.Counts.Of(state)
		}
		out.gauge(jobsDesc, float64(jobs), label, string(state))
	}
	var bytes int64
	var oldest time.Duration
	paused := true
	for _, service := range members {
		bytes += service.Bytes
		paused = paused && service.Paused
		if !service.WaitingSince.IsZero() {
			oldest = max(oldest, now.Sub(service.WaitingSince))
		}
	}
	out.gauge(jobBytesDesc, float64(bytes), label)
	out.gauge(oldestDesc, oldest.Seconds(), label)
	out.flag(pausedDesc, paused, label)
}

// byLabel groups services under their labels. One that has a label but no jobs
// left is included, so that its gauges fall to zero instead of vanishing.
func (m *Metrics) byLabel(services []store.Service) map[string][]store.Service {
	now := time.Since(m.started)
	groups := map[string][]store.Service{}
	for _, service := range services {
		// Locking for each service keeps the hooks from waiting for all.
		m.mu.Lock()
		label := m.stats(service.Name, now).series.counters(m.vectors).label
		m.mu.Unlock()
		groups[label] = append(groups[label], service)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.evictIdle(now)
	for name, stats := range m.services {
		if groups[stats.series.label] == nil {
			groups[stats.series.label] = []store.Service{{Name: name}}
		}
	}
	return groups
}
