package brokerlink

import (
	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/transport/link"
)

// A worker takes one request at a time, so sharing commits takes many
// registrations. They start few, as each one left behind by a stop swallows a
// request, and grow with the load.
const (
	minRegistrations = 4
	maxRegistrations = 128
	// zprotoRegistrations is the start where a request must not wait: see strandsQueued.
	zprotoRegistrations = 16
	// MaxWaiters is how many requests to titanic.wait, and how many to titanic.work,
	// are held through one broker.
	MaxWaiters = 1024
)

func (b *Broker) register(services []link.Service) error {
	for _, service := range services {
		config := workerpool.Config{
			Endpoint: b.config.Endpoint, Service: service.Name, Min: minRegistrations, Max: maxRegistrations,
			Heartbeat: b.config.Heartbeat, MaxSize: b.config.MaxSize, Curve: b.config.Curve,
			Disconnect: b.config.Disconnect, Log: b.config.Log, Dialect: b.config.Dialect, OnNoHeartbeats: b.onNoHeartbeats,
		}
		if b.strandsQueued() {
			config.Min = zprotoRegistrations
		}
		if link.HoldsCalls(service.Name) {
			config.Max, config.OnFull = MaxWaiters, b.config.OnWaitersFull
		}
		pool, err := workerpool.Start(b.loop, config, service.Handler)
		if err != nil {
			return err
		}
		b.pools[service.Name] = pool
	}
	return nil
}

func (b *Broker) onNoHeartbeats() {
	if b.active && !b.probe.Titanic && b.noHeartbeats.Allow() {
		b.log.Warn("the broker has sent no heartbeat; staying registered. If it never forgets a worker, set --send-disconnect")
	}
}

func (b *Broker) allowDisconnect(isTitanic bool) {
	for _, pool := range b.pools {
		pool.SetDisconnect(isTitanic || b.config.Disconnect)
	}
}

// Stop leaves the broker once the requests that it has handed over are
// answered, and then calls done. The link goes on working.
func (b *Broker) Stop(done func()) {
	b.endStaleCleanup()
	left := len(b.pools)
	for _, pool := range b.pools {
		pool.Stop(func() {
			if left--; left == 0 {
				done()
			}
		})
	}
}
