package brokerlink

import (
	"time"

	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	sweepWave     = 32
	sweepInterval = 40 * time.Millisecond
	// maxSweepWaves covers every registration that a server can leave behind.
	maxSweepWaves = MaxWaiters/sweepWave + 2
)

// sweep spends the registrations that an earlier run left at a stock broker,
// which cannot tell that they are dead. They are the least recently used, so
// harmless requests go to them first.
type sweep struct {
	socket   *socket.Socket
	timer    *socket.Timer
	services map[string]*sweptService
}

type sweptService struct {
	pool      *workerpool.Pool
	waves     int
	answers   int  // since the latest wave
	answering bool // since the latest tick
}

// startSweep does nothing if this connection has had one.
func (b *Broker) startSweep() {
	if b.offers.sweep != nil {
		return
	}
	s := &sweep{services: map[string]*sweptService{}}
	b.offers.sweep = s
	for name, pool := range b.offers.pools {
		s.services[name] = &sweptService{pool: pool}
	}
	var err error
	if s.socket, err = b.dial(s.onAnswer, nil); err != nil {
		b.warn("cannot clear old registrations; clients may have to retry", err)
		return
	}
	s.timer = b.loop.Every(sweepInterval, s.tick)
	s.tick()
}

// onAnswer counts a service as clean once a wave's worth has come back.
func (s *sweep) onAnswer(m mdp.Message, _ bool) {
	if service := s.services[m.Service]; service != nil {
		service.answering = true
		if service.answers++; service.answers == sweepWave {
			delete(s.services, m.Service)
		}
	}
}

// tick sends another wave to each service whose answers have dried up. While
// they still come, more would only queue ahead of clients.
func (s *sweep) tick() {
	for name, service := range s.services {
		switch {
		case service.answering || !service.pool.Connected():
			service.answering = false
		case service.waves == maxSweepWaves:
			delete(s.services, name)
		default:
			service.waves, service.answers = service.waves+1, 0
			for range sweepWave {
				// Every service refuses or ignores one empty frame. What cannot
				// be sent counts as unanswered.
				_ = call(s.socket, name, nil)
			}
		}
	}
	if len(s.services) == 0 {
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
