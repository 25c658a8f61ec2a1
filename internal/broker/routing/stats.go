package routing

import (
	"cmp"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
)

// Drop is a reason for which the broker throws a message away.
type Drop int

// The reasons.
const (
	Malformed Drop = iota
	TooLarge
	Forbidden
	Passive
	QueueFull
	Expired
	WorkersLost
	ClientGone
	ClientSlow
	numDrops
)

var drops = [numDrops]struct{ name, warning string }{
	Malformed:   {"malformed", "dropped a malformed message"},
	TooLarge:    {"too_large", "dropped a message far over the size limit; send less, or raise --max-size"},
	Forbidden:   {"forbidden", "refused a message"},
	Passive:     {"passive", "ignored a request, as this broker is passive; give clients both brokers of the pair"},
	QueueFull:   {"queue_full", "the broker's queues are full: dropped a request of the client that has most waiting; add workers, or send less at once"},
	Expired:     {"expired", "a request expired; start a worker for its service"},
	WorkersLost: {"workers_lost", "gave up on a request, as every worker that took it died, or one died after a partial reply"},
	ClientGone:  {"client_gone", "dropped a reply, as its client has gone"},
	ClientSlow:  {"client_slow", "dropped a reply, as its client is not reading"},
}

type dropCount struct {
	total    uint64
	throttle socket.Throttle
}

// Drop counts a message that is thrown away, and now and then logs one with these attributes.
func (rt *Router) Drop(why Drop, attributes ...any) {
	count := &rt.drops[why]
	count.total++
	if count.throttle.Allow() {
		rt.Log.With(attributes...).Warn(drops[why].warning, "total", count.total)
	}
}

// Stats is a broker's state at one moment.
type Stats struct {
	// Active is false for the passive broker of a Binary Star pair.
	Active bool
	// Services is sorted by name.
	Services []ServiceStats
	// QueuedBytes is the memory held by clients' queued requests.
	QueuedBytes int64
	// Drops counts messages thrown away since the start. Every cause has an entry.
	Drops map[string]uint64
}

// ServiceStats describes one service. One that is served in process has one
// worker, and Busy counts its outstanding requests.
type ServiceStats struct {
	Name string
	// Workers counts this broker's own, busy ones included.
	Workers, Busy int
	Queued        int
	InProcess     bool
}

// Stats takes a snapshot.
func (rt *Router) Stats() Stats {
	stats := Stats{Active: rt.Active(), QueuedBytes: rt.waiting.use[inBytes], Drops: make(map[string]uint64, numDrops)}
	for why := range numDrops {
		stats.Drops[drops[why].name] = rt.drops[why].total
	}
	for _, s := range rt.services {
		entry := ServiceStats{Name: s.name, Workers: s.ownWorkers(), Busy: s.busy, Queued: s.queued}
		if s.handler != nil {
			entry.Busy, entry.InProcess = s.handler.requests, true
		}
		stats.Services = append(stats.Services, entry)
	}
	slices.SortFunc(stats.Services, func(a, b ServiceStats) int { return cmp.Compare(a.Name, b.Name) })
	return stats
}

// WorkerStats describes one registration.
type WorkerStats struct {
	Name, Service string
	// Leases says that it takes leases, and Resting that it gets no jobs for now.
	Leases, Busy, Resting bool
}

// WorkerList lists this broker's own registrations, by name and then by service.
func (rt *Router) WorkerList() []WorkerStats {
	var all []WorkerStats
	now := time.Now()
	for _, set := range rt.sets {
		for _, w := range set.workers {
			all = append(all, WorkerStats{
				Name: w.Name, Service: w.service.name, Leases: w.Leases, Busy: w.Busy(), Resting: w.service.health.Rest(w.Name, now) > 0,
			})
		}
	}
	slices.SortFunc(all, func(a, b WorkerStats) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Service, b.Service))
	})
	return all
}
