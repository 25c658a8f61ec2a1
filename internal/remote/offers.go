package remote

import (
	"time"

	"github.com/titanic/titanic/internal/link"
	"github.com/titanic/titanic/internal/registration"
	"github.com/titanic/titanic/internal/socket"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/tsp"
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

const (
	sweepWave     = 64
	sweepInterval = 100 * time.Millisecond
	// maxSweepWaves covers every registration that a server can leave behind.
	maxSweepWaves = 2 * MaxWaiters / sweepWave
)

// offers are Titanic's own services on the broker.
type offers struct {
	names []string
	pools []*registration.Pool
	sweep *sweep
}

func (b *Broker) offer(services []link.Service) error {
	for _, service := range services {
		config := registration.Config{
			Endpoint: b.config.Endpoint, Service: service.Name, Min: minRegistrations, Max: maxRegistrations,
			Heartbeat: b.config.Heartbeat, MaxSize: b.config.MaxSize, Curve: b.config.Curve,
			Disconnect: b.config.Disconnect, Log: b.config.Log,
		}
		if service.Name == tsp.ServiceWait {
			config.Max = MaxWaiters
		}
		pool, err := registration.Start(b.loop, config, service.Handler)
		if err != nil {
			return err
		}
		b.offers.names, b.offers.pools = append(b.offers.names, service.Name), append(b.offers.pools, pool)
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

// sweep spends the registrations that an earlier run left at a stock broker,
// which cannot tell that they are dead. They are the least recently used, so
// harmless requests go to them first; a service is clean once two waves in a
// row come back whole.
type sweep struct {
	socket *socket.Socket
	timer  *socket.Timer
	waves  int
	tally  map[string]*sweepTally
}

type sweepTally struct{ answers, cleanWaves int }

// startSweep does nothing if this connection has had one.
func (b *Broker) startSweep() {
	if b.offers.sweep != nil {
		return
	}
	s := &sweep{tally: map[string]*sweepTally{}}
	b.offers.sweep = s
	for _, name := range b.offers.names {
		s.tally[name] = &sweepTally{}
	}
	var err error
	s.socket, err = b.dial(func(m mdp.Message, _ bool) {
		if tally := s.tally[m.Service]; tally != nil {
			tally.answers++
		}
	}, nil)
	if err != nil {
		b.warn("cannot clear old registrations; clients may have to retry", err)
		return
	}
	s.timer = b.loop.Every(sweepInterval, s.wave)
	s.wave()
}

func (s *sweep) wave() {
	s.waves++
	for name, tally := range s.tally {
		if tally.cleanWaves++; tally.answers < sweepWave {
			tally.cleanWaves = 0
		}
		if tally.cleanWaves == 2 || s.waves > maxSweepWaves {
			delete(s.tally, name)
			continue
		}
		tally.answers = 0
		for range sweepWave {
			// Every service refuses or ignores one empty frame. What cannot be
			// sent counts as unanswered.
			_ = call(s.socket, name, nil)
		}
	}
	if len(s.tally) == 0 {
		s.end()
	}
}

func (s *sweep) end() {
	s.timer.Stop()
	s.socket.Close()
}

func (b *Broker) endSweep() {
	if s := b.offers.sweep; s != nil {
		s.end()
		b.offers.sweep = nil
	}
}
