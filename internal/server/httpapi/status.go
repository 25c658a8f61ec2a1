package httpapi

import (
	"context"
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
	diagnosis := s.newDiagnosis(server, stored, c.query.Has("service"), now)
	for _, service := range chooseServices(stored, server.state, c.query.Get("service")) {
		recent := s.config.Metrics.Recent(service.Name)
		summary := summarize(service, server.state, recent, now)
		summary.Stuck = diagnosis.stuck(c.ctx, summary, recent)
		summary.HeldBack = diagnosis.heldBack(c.ctx, summary, recent)
		status.Services = append(status.Services, summary)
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

func summarize(service store.Service, state live.State, recent metrics.Recent, now time.Time) api.Service {
	summary := api.Service{
		Name: service.Name, Ref: api.Ref(service.Name), Paused: service.Paused, Counts: api.Counts(service.Counts),
		Bytes: service.Bytes, Rate: recent.Rate, Workers: workers(state.WorkersOf(service.Name)),
		Held: state.Overdue[service.Name],
	}
	if !service.WaitingSince.IsZero() {
		summary.OldestSeconds = float64(max(now.Sub(service.WaitingSince).Milliseconds(), 0)) / 1000
	}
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
