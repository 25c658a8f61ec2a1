package httpapi

import (
	"cmp"
	"errors"
	"net/http"

	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func (s *Server) listPeriodic(c *call) error {
	states, err := s.config.Periodic.List(c.ctx)
	if err != nil {
		return err
	}
	list := api.PeriodicList{Periodic: make([]api.Periodic, len(states))}
	for i, state := range states {
		job := state.Job
		list.Periodic[i] = api.Periodic{
			Name: job.Name, Cron: job.Schedule.Expression(), TimeZone: job.Schedule.Zone().String(),
			Service: job.Service, Ref: api.Ref(job.Service), SkipOverlap: job.SkipOverlap,
			Next: state.Next.UTC(), Last: state.Last.At.UTC(), LastID: wire.ID(state.Last.Job),
		}
		if state.Last.At.IsZero() {
			continue
		}
		last, err := s.config.Store.Job(c.ctx, state.Last.Job)
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return err
		}
		list.Periodic[i].LastState = cmp.Or(string(last.State), api.StateClosed)
	}
	return c.json(http.StatusOK, list)
}

func (s *Server) runPeriodic(c *call) error {
	name := c.query.Get("name")
	if name == "" {
		return invalid(`parameter "name" is missing; give that of a periodic job`)
	}
	id, err := s.config.Periodic.RunNow(c.ctx, name)
	if errors.Is(err, periodic.ErrUnknown) {
		return refuse(api.CodeNotFound, "no periodic job is named %.100q; titanic periodic lists them", name)
	} else if err != nil {
		return err
	}
	s.config.Log.Info("an operator ran a periodic job", "periodic", name, "from", c.r.RemoteAddr)
	return c.json(http.StatusOK, api.PeriodicRun{Name: name, ID: wire.ID(id)})
}
