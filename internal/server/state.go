package server

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/transport/link"
)

// liveState reads the state of the connections on the loop. more adds to it.
func (p *process) liveState(more func(*live.State)) live.Source {
	return func(ctx context.Context) (live.State, error) {
		state := &live.State{Workers: map[string]link.Presence{}}
		err := p.loop.Do(ctx, func() {
			if p.broker != nil {
				p.describeBroker(state)
			}
			more(state)
		})
		if err != nil {
			return live.State{}, err
		}
		return *state, nil
	}
}

func (p *process) describeBroker(state *live.State) {
	stats := p.broker.Stats()
	state.Links = []live.Link{{Endpoint: p.broker.Endpoint(), Reached: true}}
	state.OtherWorkers = link.Presence{Certainty: link.Exact}
	state.Broker = &live.Broker{Dropped: stats.Drops, QueuedBytes: stats.QueuedBytes}
	if p.pair != nil {
		status := p.pair.Status()
		state.Broker.Star, state.Broker.StarPeerUp = status.State, status.PeerAlive
	}
	for _, service := range stats.Services {
		state.Workers[service.Name] = link.Presence{Certainty: link.Exact, Workers: service.Workers}
		state.Broker.Queued += service.Queued
		if !service.InProcess {
			state.Broker.Workers += service.Workers
		}
	}
}

// describeDispatch adds the outside brokers, and the workers that the
// dispatcher knows of, which include those of peers.
func (j *jobServer) describeDispatch(state *live.State) {
	for i, b := range j.outside {
		state.Links = append(state.Links, live.Link{Endpoint: j.settings.Brokers[i], Reached: b.Reached()})
	}
	j.dispatcher.Describe(state)
}

// listWorkers is the dispatcher's list, with the built-in broker's idle workers.
func (j *jobServer) listWorkers(ctx context.Context) ([]live.Worker, error) {
	var workers []live.Worker
	var registrations []routing.WorkerStats
	if err := j.loop.Do(ctx, func() {
		if workers = j.dispatcher.Workers(); j.broker != nil {
			registrations = j.broker.WorkerList()
		}
	}); err != nil {
		return nil, err
	}
	index := make(map[string]int, len(workers))
	for i, w := range workers {
		index[w.Name] = i
	}
	for _, r := range registrations {
		if _, listed := index[r.Name]; !listed {
			index[r.Name], workers = len(workers), append(workers, live.Worker{Name: r.Name})
		}
		w := &workers[index[r.Name]]
		if w.Resting = w.Resting || r.Resting; !r.Busy || w.LastSeen.IsZero() {
			w.LastSeen = time.Now() // the broker drops an idle worker that falls silent
		}
		if at, listed := slices.BinarySearch(w.Services, r.Service); !listed {
			w.Services = slices.Insert(w.Services, at, r.Service)
		}
	}
	slices.SortFunc(workers, func(a, b live.Worker) int { return strings.Compare(a.Name, b.Name) })
	return workers, nil
}
