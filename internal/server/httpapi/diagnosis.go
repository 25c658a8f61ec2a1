package httpapi

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

const (
	// A service with work left is failing after this many attempts without a success.
	failingStreak = 3
	// One request searches scheduled jobs this often. Each search reads this many at
	// most, or if the request names its service, that many.
	maxSamples, sampleReads, namedSampleReads = 50, 1000, 10_000
	// It looks at this many blocked jobs of a service, and at the first jobs of this many of their groups.
	sampledJobs, sampledGroups = 200, 4
	// An ordered group whose first job has run for less than this is simply at work.
	slowHead = time.Second
)

// diagnosis says, for one request, what keeps each service's jobs from getting done.
type diagnosis struct {
	serverHealth
	store     storage.Store
	quotas    storage.Quotas
	usedByAll store.Quota
	now       time.Time
	samples   int
	reads     int // for each sample
}

func (s *Server) newDiagnosis(server serverHealth, services []store.Service, named bool, now time.Time) *diagnosis {
	d := &diagnosis{serverHealth: server, store: s.config.Store, quotas: s.config.Quotas(), now: now, reads: sampleReads}
	if named {
		d.reads = namedSampleReads
	}
	for _, service := range services {
		d.usedByAll.Jobs += service.Counts.Total()
		d.usedByAll.Bytes += service.Bytes
	}
	return d
}

func because(reason, format string, args ...any) *api.Stuck {
	return &api.Stuck{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

var failureWords = map[metrics.Outcome]string{
	metrics.Retry:     "asked for a retry",
	metrics.Failed:    "failed its job",
	metrics.Timeout:   "timed out",
	metrics.Lost:      "lost its worker",
	metrics.TimeLimit: "passed its time limit",
}

// stuck gives the first thing that an operator would have to fix, or nil.
func (d *diagnosis) stuck(ctx context.Context, service api.Service, recent metrics.Recent) *api.Stuck {
	due := service.Counts.Pending+service.Counts.Running > 0
	// While a job runs, another server may be at work, or an IdleOnly broker's
	// "none" may mean that all are busy.
	idle := service.Counts.Pending > 0 && service.Counts.Running == 0
	needsBroker, presence := !d.state.Leased[service.Name], d.state.WorkersOf(service.Name)
	switch {
	case service.Paused:
		return because(api.StuckPaused, "Jobs are accepted, but none is sent until it is resumed.")
	case due && d.storeError != nil:
		return because(api.StuckStore, "The store takes no writes, so no job can start or finish. Check the disk or the database.")
	case due && needsBroker && d.loopError == nil && !d.state.Reached():
		return because(api.StuckBrokerAway, "No broker is reached. Jobs are safe, and go out when one is back.")
	case idle && needsBroker && d.state.Broker != nil && d.state.Broker.Standby():
		return because(api.StuckBrokerAway, "This server's broker is not the active one of its pair, so it sends no jobs.")
	// No job waits in the built-in broker, so one that runs has a worker, if only another server's.
	case needsBroker && service.Workers.Presence == api.WorkersNone && (idle || due && presence.Certainty != link.Exact):
		return because(api.StuckNoWorkers, "No worker offers this service. Start one, or check the name.")
	case recent.Streak >= failingStreak && (due || d.awaitsRetry(ctx, service, recent)):
		return because(api.StuckFailing, "%d attempts with no success; the latest %s.", recent.Streak, failureWords[recent.LastFailure])
	case idle && presence == link.Presence{Certainty: link.IdleOnly}:
		return because(api.StuckNoWorkers, "The broker has no free worker for this service. Start one, or check the name.")
	}
	return nil
}

// sample returns the first scheduled jobs of a service that match, and whether those are all.
func (d *diagnosis) sample(ctx context.Context, service api.Service, query storage.Query) (jobs []store.Job, all bool) {
	if service.Counts.Scheduled == 0 || d.samples == maxSamples {
		return nil, service.Counts.Scheduled == 0
	}
	d.samples++
	query.Service, query.States, query.MaxRead = service.Name, []store.State{store.Scheduled}, d.reads
	page, err := d.store.Search(ctx, query) // The counts are worth showing even if this fails.
	return page.Jobs, err == nil && page.Next == ""
}

// awaitsRetry tells jobs that are backing off from those that are only due later. Among
// too many of those, it goes by whether the latest failure left its job an attempt.
func (d *diagnosis) awaitsRetry(ctx context.Context, service api.Service, recent metrics.Recent) bool {
	jobs, all := d.sample(ctx, service, storage.Query{Retrying: new(true), Limit: 1})
	return len(jobs) > 0 || !all && recent.LastFailure != metrics.Failed
}

// heldBack gives the limit that keeps a service's jobs out or waiting, or nil.
func (d *diagnosis) heldBack(ctx context.Context, service api.Service, recent metrics.Recent) *api.Stuck {
	if held := d.byQuota(service, recent); held != nil {
		return held
	}
	if service.Stuck != nil && service.Stuck.Reason != api.StuckFailing {
		return nil // No job would start anyway.
	}
	if held := byLimits(service, d.state.LimitsOf(service.Name), recent); held != nil {
		return held
	}
	return d.byBlockedGroup(ctx, service)
}

// byQuota asks whether the submission that was last refused would be again, or else the smallest.
func (d *diagnosis) byQuota(service api.Service, recent metrics.Recent) *api.Stuck {
	cost := store.Quota{Jobs: max(recent.Refused.Jobs, 1), Bytes: max(recent.Refused.Bytes, 1)}
	used := store.Quota{Jobs: store.Counts(service.Counts).Total(), Bytes: service.Bytes}
	err := storage.CheckQuotas(&d.quotas, service.Name, cost, d.usedByAll, used)
	if err == nil {
		return nil
	}
	return because(api.HeldByQuota, "New jobs are refused%s.", strings.TrimPrefix(err.Error(), store.ErrFull.Error()))
}

func byLimits(service api.Service, limits live.Limits, recent metrics.Recent) *api.Stuck {
	underWay := int(service.Counts.Running) + service.Held
	switch {
	case service.Counts.Pending == 0:
	case limits.Concurrency > 0 && (limits.SlotsTaken || !limits.MayClaim && underWay >= limits.Concurrency):
		return because(api.HeldByConcurrency, "Jobs wait because its concurrency of %d is used up.", limits.Concurrency)
	case limits.Rate > 0 && (limits.RateSpent || recent.Rate >= 0.9*limits.Rate):
		return because(api.HeldByRate, "Jobs wait for its rate of %s.", rateText(limits.Rate))
	case limits.GroupConcurrency > 0 && !limits.MayClaim && underWay >= limits.GroupConcurrency:
		return because(api.HeldByGroupConcurrency, "Jobs wait because their groups have used up its group-concurrency of %d.", limits.GroupConcurrency)
	}
	return nil
}

func rateText(perSecond float64) string {
	count, unit := perSecond, "a second"
	for _, longer := range []struct {
		seconds float64
		unit    string
	}{{60, "a minute"}, {3600, "an hour"}, {86400, "a day"}} {
		if count < 1 {
			count, unit = perSecond*longer.seconds, longer.unit
		}
	}
	return fmt.Sprintf("%.6g %s", count, unit)
}

// byBlockedGroup names an ordered group whose first job keeps the others waiting.
func (d *diagnosis) byBlockedGroup(ctx context.Context, service api.Service) *api.Stuck {
	jobs, _ := d.sample(ctx, service, storage.Query{Blocked: true, Limit: sampledJobs})
	seen := map[string]bool{}
	for _, job := range jobs {
		if !job.Ordered || !storage.WaitsForTurn(&job) || seen[job.Group] || len(seen) == sampledGroups {
			continue
		}
		seen[job.Group] = true
		blocked, err := d.store.Inspect(ctx, job.ID)
		if err != nil {
			continue // It has just been closed.
		}
		if head, err := d.store.Job(ctx, blocked.BlockedBy); err == nil && d.holdUp(head) != "" {
			return because(api.HeldByBlockedGroup, "The ordered group %.100q waits for job %s, which %s.", job.Group, wire.ID(head.ID), d.holdUp(head))
		}
	}
	return nil
}

// holdUp says what keeps the first job of an ordered group, or is empty if nothing does.
func (d *diagnosis) holdUp(head store.Job) string {
	switch {
	case head.State == store.Running && d.now.Sub(head.StartedAt) >= slowHead:
		return "is running"
	case head.State != store.Scheduled || storage.WaitsForTurn(&head):
		return ""
	case head.Blocked:
		return "waits for other jobs"
	case head.Attempts > 0:
		return "is being retried"
	}
	return "is not due yet"
}
