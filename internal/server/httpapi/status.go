package httpapi

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/server/metrics"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

const (
	plainText    = "text/plain; charset=utf-8"
	checkTimeout = 3 * time.Second

	// A service is failing after this many attempts without a success, while it
	// has work left or for failingFor after the last.
	failingStreak = 3
	failingFor    = 5 * time.Minute
)

// serverHealth is how the server as a whole is doing.
type serverHealth struct {
	state      live.State
	loopError  error
	storeError error
}

func (s *Server) checkHealth(ctx context.Context) serverHealth {
	var c serverHealth
	c.state, c.loopError = s.config.Live.Read(ctx)
	if s.config.Store != nil {
		ctx, cancel := context.WithTimeout(ctx, checkTimeout)
		defer cancel()
		c.storeError = s.config.Store.Writable(ctx)
	}
	return c
}

// problems says why the server is not ready. Details may name hosts and files.
func (c serverHealth) problems(details bool) []string {
	problems := []string{}
	switch {
	case c.storeError != nil && details:
		problems = append(problems, "the store takes no writes: "+c.storeError.Error())
	case c.storeError != nil:
		problems = append(problems, "the store takes no writes")
	}
	switch {
	case c.loopError != nil:
		problems = append(problems, "the socket loop does not answer")
	case !c.state.Reached():
		problems = append(problems, "no broker is reached")
	}
	return problems
}

func (*Server) health(c *call) error { return c.send(http.StatusOK, plainText, []byte("ok\n")) }

func (s *Server) readiness(c *call) error {
	problems := s.checkHealth(c.ctx).problems(s.access.authorize(c.r, operator) == nil)
	if s.stopping.Err() != nil {
		problems = append(problems, "the server is stopping")
	}
	if len(problems) > 0 {
		return c.send(http.StatusServiceUnavailable, plainText, []byte(strings.Join(problems, "\n")+"\n"))
	}
	return s.health(c)
}

func (s *Server) status(c *call) error {
	stored, err := s.config.Store.Services(c.ctx)
	if err != nil {
		return err
	}
	now, err := s.config.Store.Now(c.ctx)
	if err != nil {
		return err
	}
	usage, err := s.config.Store.Usage(c.ctx)
	if err != nil {
		return err
	}
	server := s.checkHealth(c.ctx)
	status := api.Status{
		Version: s.config.Version, Now: now.UTC(), Problems: server.problems(true), Disk: api.Disk(usage),
		Brokers: []api.Broker{}, Services: []api.Service{},
	}
	for _, l := range server.state.Links {
		status.Brokers = append(status.Brokers, api.Broker(l))
	}
	if server.state.Broker != nil {
		status.Star = server.state.Broker.Star
	}
	for _, service := range chooseServices(stored, server.state, c.query.Get("service")) {
		status.Services = append(status.Services, summarize(service, server, s.config.Metrics.Recent(service.Name), now))
		status.Counts.Scheduled += service.Counts.Scheduled
		status.Counts.Pending += service.Counts.Pending
		status.Counts.Running += service.Counts.Running
		status.Counts.Done += service.Counts.Done
		status.Counts.Failed += service.Counts.Failed
	}
	return c.json(http.StatusOK, status)
}

// chooseServices returns the one named, known or not, or else all that have
// jobs, a pause or workers, by name.
func chooseServices(stored []store.Service, state live.State, only string) []store.Service {
	byName := map[string]store.Service{}
	for name, presence := range state.Workers {
		if presence.Workers > 0 && wire.CheckService(name) == nil {
			byName[name] = store.Service{Name: name}
		}
	}
	for _, service := range stored {
		byName[service.Name] = service
	}
	if only != "" {
		service := byName[only]
		service.Name = only
		return []store.Service{service}
	}
	return slices.SortedFunc(maps.Values(byName), func(a, b store.Service) int { return strings.Compare(a.Name, b.Name) })
}

func summarize(service store.Service, server serverHealth, recent metrics.Recent, now time.Time) api.Service {
	summary := api.Service{
		Name: service.Name, Ref: api.Ref(service.Name), Paused: service.Paused, Counts: api.Counts(service.Counts),
		Bytes: service.Bytes, Rate: recent.Rate, Workers: workers(server.state.WorkersOf(service.Name)),
		Held: server.state.Overdue[service.Name],
	}
	if !service.WaitingSince.IsZero() {
		summary.OldestSeconds = float64(max(now.Sub(service.WaitingSince).Milliseconds(), 0)) / 1000
	}
	summary.Stuck = diagnose(summary, server, recent)
	return summary
}

func workers(presence link.Presence) api.Workers {
	w := api.Workers{Presence: api.WorkersUnknown}
	switch {
	case presence.Workers > 0:
		w.Presence = api.WorkersSome
	case presence.Certainty >= link.StandardMMI:
		w.Presence = api.WorkersNone
	}
	if presence.Certainty >= link.Counted {
		w.Count = &presence.Workers
	}
	return w
}

var failureWords = map[metrics.Outcome]string{
	metrics.Retry:     "asked for a retry",
	metrics.Failed:    "failed its job",
	metrics.Timeout:   "timed out",
	metrics.Lost:      "lost its worker",
	metrics.TimeLimit: "passed its time limit",
}

// diagnose gives the first thing that an operator would have to fix, or nil.
func diagnose(service api.Service, server serverHealth, recent metrics.Recent) *api.Stuck {
	due := service.Counts.Pending+service.Counts.Running > 0
	// While a job runs, another server may be at work, or an IdleOnly broker's
	// "none" may mean that all are busy.
	idle := service.Counts.Pending > 0 && service.Counts.Running == 0
	switch {
	case service.Paused:
		return &api.Stuck{Reason: api.StuckPaused, Message: "Jobs are accepted, but none is sent until it is resumed."}
	case due && server.storeError != nil:
		return &api.Stuck{Reason: api.StuckStore, Message: "The store takes no writes, so no job can start or finish. Check the disk or the database."}
	case due && server.loopError == nil && !server.state.Reached():
		return &api.Stuck{Reason: api.StuckBrokerAway, Message: "No broker is reached. Jobs are safe, and go out when one is back."}
	case idle && server.state.Broker != nil && server.state.Broker.Standby():
		return &api.Stuck{Reason: api.StuckBrokerAway, Message: "This server's broker is not the active one of its pair, so it sends no jobs."}
	case due && service.Workers.Presence == api.WorkersNone:
		return &api.Stuck{Reason: api.StuckNoWorkers, Message: "No worker offers this service. Start one, or check the name."}
	case recent.Streak >= failingStreak && (due || service.Counts.Scheduled > 0 || service.Counts.Failed > 0 && recent.Ago < failingFor):
		return &api.Stuck{Reason: api.StuckFailing, Message: fmt.Sprintf(
			"%d attempts with no success; the latest %s.", recent.Streak, failureWords[recent.LastFailure])}
	case idle && server.state.WorkersOf(service.Name) == link.Presence{Certainty: link.IdleOnly}:
		return &api.Stuck{Reason: api.StuckNoWorkers, Message: "The broker has no free worker for this service. Start one, or check the name."}
	}
	return nil
}

func (s *Server) throughput(c *call) error {
	samples, end := s.config.Metrics.Throughput(c.query.Get("service"))
	chart := api.Throughput{End: end.UTC(), StepSeconds: metrics.Step.Seconds()}
	for _, sample := range samples {
		chart.Submitted = append(chart.Submitted, sample.Submitted)
		chart.Succeeded = append(chart.Succeeded, sample.Succeeded)
		chart.Unsuccessful = append(chart.Unsuccessful, sample.Unsuccessful)
	}
	return c.json(http.StatusOK, chart)
}

func (s *Server) setPaused(paused bool) func(*call) error {
	return func(c *call) error {
		service := c.query.Get("service")
		if err := wire.CheckService(service); err != nil {
			return invalid(`parameter "service": %v`, err)
		}
		if err := s.config.Store.SetPaused(c.ctx, service, paused); err != nil {
			return err
		}
		s.config.Log.Info("an operator changed a service", "service", service, "paused", paused, "from", c.r.RemoteAddr)
		return c.json(http.StatusOK, api.Pause{Name: service, Ref: api.Ref(service), Paused: paused})
	}
}
