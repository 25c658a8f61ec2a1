package httpapi

import (
	"context"
	"net/http"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

func (s *Server) liveWorkers(ctx context.Context) ([]live.Worker, error) {
	if s.config.Workers == nil {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	return s.config.Workers(ctx)
}

func (s *Server) listWorkers(c *call) error {
	workers, err := s.liveWorkers(c.ctx)
	if err != nil {
		return err
	}
	list := api.WorkerList{Workers: make([]api.Worker, len(workers))}
	for i, w := range workers {
		shown := api.Worker{
			Name: w.Name, Services: append([]string{}, w.Services...), LastSeen: w.LastSeen.UTC(), Resting: w.Resting,
			Holding: make([]api.HeldJob, len(w.Jobs)),
		}
		for j, job := range w.Jobs {
			shown.Holding[j] = api.HeldJob{
				ID: wire.ID(job.ID), Service: job.Service, Ref: api.Ref(job.Service), Attempt: job.Attempt,
				Since: job.Since.UTC(), Progress: job.Progress, Overdue: job.Overdue,
			}
		}
		list.Workers[i] = shown
	}
	return c.json(http.StatusOK, list)
}

// holder is a worker at one attempt.
type holder struct {
	worker string
	live.Held
}

// holders returns, by job, the workers that this server knows to be at it. With a
// stuck loop there are none, as jobs are still worth showing then.
func (s *Server) holders(ctx context.Context) map[uuid.UUID][]holder {
	workers, _ := s.liveWorkers(ctx)
	byJob := map[uuid.UUID][]holder{}
	for _, w := range workers {
		for _, held := range w.Jobs {
			byJob[held.ID] = append(byJob[held.ID], holder{w.Name, held})
		}
	}
	return byJob
}

// mayBeHeld spares the loop a question about a job that is new, or succeeded at once.
func mayBeHeld(job store.Job) bool {
	return job.Attempts > 1 || job.Attempts == 1 && job.State != store.Done
}

// heldBy adds the holder that only the store knows of: it came through another
// server, or has not called since a restart.
func heldBy(job store.Job, held []holder) (names []string) {
	if job.State == store.Running && job.Worker != "" {
		names = append(names, job.Worker)
	}
	for _, h := range held {
		if !slices.Contains(names, h.worker) {
			names = append(names, h.worker)
		}
	}
	return names
}
