package server

import (
	"context"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/transport/link"
)

// facts reads the state of the connections on the loop. more may add to it.
func (p *process) facts(more func(*live.State)) live.Source {
	return func(ctx context.Context) (live.State, error) {
		facts := &live.State{Workers: map[string]link.Presence{}}
		err := p.loop.Do(ctx, func() {
			if p.broker != nil {
				p.describeBroker(facts)
			}
			if more != nil {
				more(facts)
			}
		})
		if err != nil {
			return live.State{}, err
		}
		return *facts, nil
	}
}

func (p *process) describeBroker(facts *live.State) {
	stats := p.broker.Stats()
	facts.Links = []live.Link{{Endpoint: p.broker.Endpoint(), Reached: true}}
	facts.OtherWorkers = link.Presence{Certainty: link.Exact}
	facts.Broker = &live.Broker{Dropped: stats.Drops, QueuedBytes: stats.QueuedBytes}
	if p.star != nil {
		status := p.star.Status()
		facts.Broker.Star, facts.Broker.StarPeerUp = status.State, status.PeerAlive
	}
	for _, service := range stats.Services {
		facts.Workers[service.Name] = link.Presence{Certainty: link.Exact, Workers: service.Workers}
		facts.Broker.Queued += service.Queued
		if !service.InProcess {
			facts.Broker.Workers += service.Workers
		}
	}
}

// describeDispatch adds the outside brokers, and the workers that the
// dispatcher knows of, which include those of peers.
func (t *titanic) describeDispatch(facts *live.State) {
	for i, b := range t.remotes {
		facts.Links = append(facts.Links, live.Link{Endpoint: t.settings.Brokers[i], Reached: b.Reached()})
	}
	for service, presence := range t.dispatcher.Presence() {
		facts.Workers[service] = presence
	}
}
