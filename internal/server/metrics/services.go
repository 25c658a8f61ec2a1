package metrics

import (
	"fmt"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/titanic/titanic/internal/storage"
)

// Clients choose service names, so all that is kept by name is bounded.
const (
	maxLabelled = 200  // services with a label of their own
	maxTracked  = 2000 // services with a history
	// No service can have this name.
	overflowLabel = "titanic.other"
	// A service that is neither active nor in a scrape is forgotten.
	forgetAfter = time.Hour
	evictEvery  = time.Minute
)

// serviceStats is what is kept for one service. Times count from Metrics.started.
type serviceStats struct {
	series  *series // its own, or the overflow's
	history history
	seen    time.Duration

	streak      int // attempts since the last success
	lastFailure Outcome
	refused     storage.Quota // the size of the latest submission, if it found no room
	refusedAt   time.Duration
}

// stats finds or makes a service's entry. m.mu is held.
func (m *Metrics) stats(service string, now time.Duration) *serviceStats {
	stats := m.services[service]
	if stats == nil {
		m.evictIdle(now)
		if len(m.services) >= maxTracked {
			return m.overflow
		}
		stats = &serviceStats{series: m.overflow.series}
		// The name may be a slice of a large message.
		m.services[strings.Clone(service)] = stats
	}
	if stats.series == m.overflow.series && m.labelled < maxLabelled {
		stats.series = &series{label: label(service)}
		m.labelled++
	}
	stats.seen = now
	return stats
}

func (m *Metrics) evictIdle(now time.Duration) {
	if now-m.evictedAt < evictEvery {
		return
	}
	m.evictedAt = now
	for service, stats := range m.services {
		if now-stats.seen < forgetAfter {
			continue
		}
		delete(m.services, service)
		if stats.series != m.overflow.series {
			m.vectors.forget(stats.series.label)
			m.labelled--
		}
	}
}

// label makes a name valid UTF-8. Backslashes are doubled so that different
// names get different labels.
func label(name string) string {
	var b strings.Builder
	for len(name) > 0 {
		r, size := utf8.DecodeRuneInString(name)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, name[0])
		case r == '\\':
			b.WriteString(`\\`)
		default:
			b.WriteRune(r)
		}
		name = name[size:]
	}
	return b.String()
}

// vectors are the families that the hooks feed.
type vectors struct {
	submitted, attempts, failures *prometheus.CounterVec
	attemptSeconds, jobSeconds    *prometheus.HistogramVec
}

func newVectors() vectors {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	histogram := func(name, help string, buckets ...float64) *prometheus.HistogramVec {
		return prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: name, Help: help, Buckets: buckets}, []string{"service"})
	}
	return vectors{
		submitted: counter("titanic_submitted_total", "Jobs that this server accepted.", "service"),
		attempts:  counter("titanic_attempts_total", "Attempts that ended on this server.", "service", "outcome"),
		failures:  counter("titanic_failures_total", "Attempts that did not succeed, and were neither snoozed nor cancelled.", "service"),
		attemptSeconds: histogram("titanic_attempt_duration_seconds", "Time taken by each attempt.",
			.001, .005, .025, .1, .5, 1, 5, 30, 120, 600, 3600),
		jobSeconds: histogram("titanic_job_duration_seconds", "Time from accepting a job to the attempt that ended it.",
			.005, .025, .1, .5, 1, 5, 30, 120, 600, 3600, 86400),
	}
}

func (v vectors) forget(service string) {
	v.submitted.DeleteLabelValues(service)
	v.failures.DeleteLabelValues(service)
	v.attemptSeconds.DeleteLabelValues(service)
	v.jobSeconds.DeleteLabelValues(service)
	for _, outcome := range outcomeNames {
		v.attempts.DeleteLabelValues(service, outcome)
	}
}

// series caches one label's members of the vectors, made on first use.
type series struct {
	label                      string
	submitted, failures        prometheus.Counter
	attempts                   [len(outcomeNames)]prometheus.Counter
	attemptSeconds, jobSeconds prometheus.Observer
}

// counters makes them all at once, as rate() cannot see a series' first step.
func (s *series) counters(v vectors) *series {
	if s.submitted == nil {
		s.submitted = v.submitted.WithLabelValues(s.label)
		s.failures = v.failures.WithLabelValues(s.label)
		for outcome, name := range outcomeNames {
			s.attempts[outcome] = v.attempts.WithLabelValues(s.label, name)
		}
	}
	return s
}

func (s *series) histograms(v vectors) *series {
	if s.attemptSeconds == nil {
		s.attemptSeconds = v.attemptSeconds.WithLabelValues(s.label)
		s.jobSeconds = v.jobSeconds.WithLabelValues(s.label)
	}
	return s
}
