package brokerlink

import (
	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
)

// A worker takes one request at a time, so sharing commits takes many
// registrations. They start few, as each one left behind by a stop swallows a
// request, and grow with the load.
const (
	minRegistrations = 4
	maxRegistrations = 128
	// MaxWaiters is how many titanic.wait requests are held through one broker.
	MaxWaiters = 1024
)

// offers are Titanic's own services on the broker.
type offers struct {
	pools map[string]*workerpool.Pool // by service
	sweep *sweep
}

func (b *Broker) offer(services []link.Service) error {
	b.offers.pools = map[string]*workerpool.Pool{}
	for _, service := range services {
		config := workerpool.Config{
			Endpoint: b.config.Endpoint, Service: service.Name, Min: minRegistrations, Max: maxRegistrations,
			Heartbeat: b.config.Heartbeat, MaxSize: b.config.MaxSize, Curve: b.config.Curve,
			Disconnect: b.config.Disconnect, Log: b.config.Log,
		}
		if service.Name == wire.ServiceWait {
			config.Max, config.OnFull = MaxWaiters, b.config.OnWaitersFull
		}
		pool, err := workerpool.Start(b.loop, config, service.Handler)
		if err != nil {
			return err
		}
		b.offers.pools[service.Name] = pool
	}
	return nil
}

func (b *Broker) allowDisconnect(ours bool) {
	for _, pool := range b.offers.pools {
		pool.SetDisconnect(ours || b.config.Disconnect)
	}
}

// Stop leaves the broker once the requests that it has handed over are
// answered, and then calls done. The link goes on working.
func (b *Broker) Stop(done func()) {
	b.endSweep()
	left := len(b.offers.pools)
	for _, pool := range b.offers.pools {
		pool.Stop(func() {
			if left--; left == 0 {
				done()
			}
		})
	}
}
