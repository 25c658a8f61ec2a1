package server

import (
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/binarystar"
	"github.com/titanic/titanic/internal/broker/peering"
	"github.com/titanic/titanic/internal/broker/pirate"
	"github.com/titanic/titanic/internal/broker/trace"
	"github.com/titanic/titanic/internal/transport/link"
)

// expectedSize is what sockets that carry both requests and replies are sized
// for. Their headroom then also leaves twice the largest reply.
func (p *process) expectedSize() int64 { return max(p.settings.MaxSize, p.settings.MaxReplySize/2) }

// startBroker binds Titanic's own broker, with the services that it answers in
// process and the extensions that are turned on.
func (p *process) startBroker(services ...link.Service) error {
	s := p.settings
	b, err := broker.New(p.loop, broker.Config{
		Endpoint: s.Bind, Heartbeat: s.Heartbeat, Expiry: s.QueueExpiry, MaxSize: p.expectedSize(),
		MaxQueued: s.QueueLimit, MaxQueuedBytes: s.QueueBytes, Curve: s.CurveServer, Log: p.Log,
	})
	if err != nil {
		return err
	}
	p.broker, p.addresses.Broker = b, b.Endpoint()
	for _, service := range services {
		b.Serve(service)
	}
	if s.Star != "" {
		pair := binarystar.Config{Primary: s.Star == "primary", Bind: s.StarBind, Peer: s.StarPeer, Curve: s.CurveClient}
		if p.pair, err = binarystar.Start(b.Router, pair); err != nil {
			return err
		}
	}
	// Even with no --peer, since another broker may name this one.
	if err := peering.Start(b.Router, peering.Config{Peers: s.Peers, Curve: s.CurveClient}); err != nil {
		return err
	}
	for _, workers := range s.Pirates {
		if _, err := pirate.Start(b.Router, pirate.Config{Service: workers.Service, Endpoint: workers.Endpoint}); err != nil {
			return err
		}
	}
	if s.Trace != "" {
		p.addresses.Trace, err = trace.Start(b.Router, trace.Config{Endpoint: s.Trace})
	}
	return err
}
