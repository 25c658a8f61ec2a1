package metrics

import (
	"time"

	"github.com/titanic/titanic/internal/storage"
)

const (
	// Step is the time that one Sample covers.
	Step = 2 * time.Second

	samplesKept = 150
	rateSamples = 5
	refusalKept = 5 * time.Minute
)

// Sample counts one Step's events.
type Sample struct {
	Submitted    uint32 // jobs
	Succeeded    uint32 // attempts
	Unsuccessful uint32 // attempts
}

func (s *Sample) add(more Sample) {
	s.Submitted += more.Submitted
	s.Succeeded += more.Succeeded
	s.Unsuccessful += more.Unsuccessful
}

// history is a ring of samples. Writers move it on, so it needs no timer.
type history struct {
	ring   [samplesKept + 1]Sample // one more for the step under way
	newest int64                   // in steps since the start
	fresh  Sample                  // what takeFresh has yet to return
}

func (h *history) add(now time.Duration, events Sample) {
	h.at(now).add(events)
	h.fresh.add(events)
}

func (h *history) at(now time.Duration) *Sample {
	const size = int64(len(h.ring))
	// A caller may have read the clock before a later one took the lock.
	step := max(int64(now/Step), h.newest)
	for stale := max(h.newest+1, step-size+1); stale <= step; stale++ {
		h.ring[stale%size] = Sample{}
	}
	h.newest = step
	return &h.ring[step%size]
}

// read fills into with the latest finished steps, oldest first.
func (h *history) read(now time.Duration, into []Sample) {
	h.at(now)
	for i := range into {
		if step := h.newest - int64(len(into)-i); step >= 0 {
			into[i] = h.ring[step%int64(len(h.ring))]
		}
	}
}

// Throughput returns the last five minutes of a service, or of all if it is
// empty, oldest first, and the time at which they end.
func (m *Metrics) Throughput(service string) (samples []Sample, end time.Time) {
	samples = make([]Sample, samplesKept)
	clock := time.Now()
	now := clock.Sub(m.started)
	m.mu.Lock()
	defer m.mu.Unlock()
	if service == "" {
		m.total.read(now, samples)
	} else if stats := m.services[service]; stats != nil {
		stats.history.read(now, samples)
	}
	return samples, clock.Add(-now % Step)
}

// takeFresh returns the events since its last call, by service, with those of all under "".
func (m *Metrics) takeFresh() map[string]Sample {
	fresh := map[string]Sample{}
	take := func(service string, h *history) {
		if h.fresh != (Sample{}) {
			fresh[service], h.fresh = h.fresh, Sample{}
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	take("", &m.total)
	for service, stats := range m.services {
		take(service, &stats.history)
	}
	return fresh
}

// Recent is how a service's attempts have gone lately on this server.
type Recent struct {
	Rate float64 // successes a second, over the last ten seconds
	// Streak counts the attempts since the last success. If there are any, the
	// latest ended as LastFailure.
	Streak      int
	LastFailure Outcome
	// Refused is the size of the latest submission, if that was lately refused for lack of room.
	Refused storage.Quota
}

// Recent sums up one service.
func (m *Metrics) Recent(service string) Recent {
	now := time.Since(m.started)
	m.mu.Lock()
	defer m.mu.Unlock()
	stats := m.services[service]
	if stats == nil {
		return Recent{}
	}
	var samples [rateSamples]Sample
	stats.history.read(now, samples[:])
	var succeeded float64
	for _, sample := range samples {
		succeeded += float64(sample.Succeeded)
	}
	recent := Recent{Rate: succeeded / (rateSamples * Step).Seconds(), Streak: stats.streak, LastFailure: stats.lastFailure}
	if now-stats.refusedAt < refusalKept {
		recent.Refused = stats.refused
	}
	return recent
}
