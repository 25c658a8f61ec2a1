package jobs

import "time"

const (
	// A service is quick while its jobs take less than quickJob on average, and one
	// has ended within quickFor.
	quickJob = 10 * time.Millisecond
	quickFor = time.Second
	// A worker takes ahead at most prefetchTime of work, within these bounds.
	prefetchTime     = 50 * time.Millisecond
	maxPrefetch      = 1000
	maxPrefetchBytes = 1 << 20
	// maxStartDelay is how long a job may wait for a slot before it is handed back.
	maxStartDelay = 250 * time.Millisecond
)

// pace is what a worker has seen of one service's jobs.
type pace struct {
	running int
	mean    time.Duration // of recent jobs
	size    int64         // likewise
	// credit is how many quick jobs have ended since the last slow one, and bounds
	// what is taken ahead: that at most doubles with each call.
	credit  int
	lastEnd time.Time
}

// arrived lets a large job count at once, and small ones by and by.
func (p *pace) arrived(size int64) { p.size = max(size, p.size-p.size/8) }

func (p *pace) ended(took time.Duration, now time.Time) {
	if now.Sub(p.lastEnd) > quickFor {
		p.mean, p.credit = took, 0
	}
	p.mean, p.lastEnd = p.mean+(took-p.mean)/16, now
	if p.credit = min(p.credit+1, maxPrefetch); took > prefetchTime {
		p.credit = 0
	}
}

func (p *pace) quick(now time.Time) bool {
	return p.credit > 0 && p.mean < quickJob && now.Sub(p.lastEnd) <= quickFor
}

// prefetch returns the quick services, and how many of their jobs may wait for a slot.
func prefetch(services []*handledService, slots int, now time.Time) (quick []string, jobs int) {
	var credit int
	var mean time.Duration
	for _, s := range services {
		if s.quick(now) {
			quick, credit, mean = append(quick, s.name), credit+s.credit, max(mean, s.mean)
		} else {
			slots -= s.running
		}
	}
	return quick, min(credit, maxPrefetch, min(slots, maxPrefetch)*int(prefetchTime/max(mean, prefetchTime/maxPrefetch)))
}
