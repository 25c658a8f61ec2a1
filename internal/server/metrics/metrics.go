// Package metrics counts what a server does, for Prometheus and for the
// dashboard's throughput chart.
package metrics

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"

	"github.com/titanic/titanic/internal/storage"
)

// Outcome is how an attempt ended.
type Outcome int

const (
	// Succeeded means that the reply is the job's.
	Succeeded Outcome = iota
	// Retry means that the worker asked for another attempt.
	Retry
	// Failed means that the attempt failed its job for good, for any reason.
	Failed
	// Timeout means that no reply came in time.
	Timeout
	// Lost means that the worker or the broker went away.
	Lost
	// TimeLimit means that the attempt passed its time_limit.
	TimeLimit
	// Snoozed means that the worker put the job off, or handed it back.
	Snoozed
	// Cancelled means that the job was cancelled during the attempt.
	Cancelled
)

var outcomeNames = [...]string{"succeeded", "retry", "failed", "timeout", "lost", "time-limit", "snoozed", "cancelled"}

// String returns the value of the outcome label.
func (o Outcome) String() string { return outcomeNames[o] }

// Metrics is safe for concurrent use. Its hooks do no I/O, and allocate only
// when they meet a new service.
type Metrics struct {
	registry *prometheus.Registry
	commits  prometheus.Histogram
	vectors  vectors
	reloads  reloads
	started  time.Time

	mu        sync.Mutex
	services  map[string]*serviceStats
	labelled  int           // services whose series are their own
	overflow  *serviceStats // stands in for services that find no room
	total     history
	evictedAt time.Duration
}

// New returns metrics with a registry of their own.
func New(version string) *Metrics {
	m := &Metrics{
		registry: prometheus.NewRegistry(),
		commits: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "titanic_commit_duration_seconds", Help: "Time taken by each commit, the sync included.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 10},
		}),
		vectors:  newVectors(),
		started:  time.Now(),
		services: map[string]*serviceStats{},
	}
	m.overflow = &serviceStats{series: &series{label: overflowLabel}}
	m.reloads = newReloads(m.registry)
	build := prometheus.NewGauge(prometheus.GaugeOpts{
		Name: "titanic_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": label(version)},
	})
	build.Set(1)
	m.registry.MustRegister(m.commits, build, m.vectors.submitted, m.vectors.attempts, m.vectors.failures,
		m.vectors.attemptSeconds, m.vectors.jobSeconds,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

// Committed fills store.Options.OnCommit.
func (m *Metrics) Committed(took time.Duration) { m.commits.Observe(took.Seconds()) }

// Submitted counts the jobs of one stored submission.
func (m *Metrics) Submitted(service string, jobs int) {
	now := time.Since(m.started)
	m.mu.Lock()
	defer m.mu.Unlock()
	stats := m.stats(service, now)
	stats.series.counters(m.vectors).submitted.Add(float64(jobs))
	stats.refused = storage.Quota{}
	m.count(stats, now, Sample{Submitted: uint32(jobs)})
}

// Refused notes a submission of this size for which the store had no room.
func (m *Metrics) Refused(service string, cost storage.Quota) {
	now := time.Since(m.started)
	m.mu.Lock()
	defer m.mu.Unlock()
	stats := m.stats(service, now)
	stats.refused, stats.refusedAt = cost, now
}

func (m *Metrics) count(stats *serviceStats, now time.Duration, events Sample) {
	stats.history.add(now, events)
	m.total.add(now, events)
}

// AttemptEnded counts one attempt. The job's age is since it was accepted.
func (m *Metrics) AttemptEnded(service string, outcome Outcome, took, jobAge time.Duration) {
	now := time.Since(m.started)
	m.mu.Lock()
	defer m.mu.Unlock()
	stats := m.stats(service, now)
	stats.series.counters(m.vectors).attempts[outcome].Inc()
	stats.series.histograms(m.vectors).attemptSeconds.Observe(max(took, 0).Seconds())
	if outcome == Succeeded || outcome == Failed {
		stats.series.jobSeconds.Observe(max(jobAge, 0).Seconds())
	}
	switch outcome {
	case Snoozed, Cancelled: // somebody's choice, which must set off no alert
	case Succeeded:
		stats.streak = 0
		m.count(stats, now, Sample{Succeeded: 1})
	default:
		stats.series.failures.Inc()
		stats.streak++
		stats.lastFailure = outcome
		m.count(stats, now, Sample{Unsuccessful: 1})
	}
}
