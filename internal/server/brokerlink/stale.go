package brokerlink

import (
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	burstSize     = 32
	burstInterval = 40 * time.Millisecond
	// maxBursts covers every registration that a server can leave behind.
	maxBursts = MaxWaiters/burstSize + 2
)

// staleCleaner uses up the registrations that an earlier run left at a stock
// broker, which cannot tell that they are dead. They are the least recently
// used, so harmless requests go to them first.
type staleCleaner struct {
	conn     *mdpconn.Conn
	timer    *socket.Timer
	services map[string]*staleService
}

type staleService struct {
	pool      *workerpool.Pool
	bursts    int
	answers   int  // since the latest burst
	answering bool // since the latest tick
}

// startStaleCleanup does nothing if this connection has had one.
func (b *Broker) startStaleCleanup() {
	if b.stale != nil {
		return
	}
	s := &staleCleaner{services: map[string]*staleService{}}
	b.stale = s
	for name, pool := range b.pools {
		s.services[name] = &staleService{pool: pool}
	}
	var err error
	if s.conn, err = b.dial(s.onAnswer); err != nil {
		b.warn("cannot clear old registrations; clients may have to retry", err)
		return
	}
	s.timer = b.loop.Every(burstInterval, s.tick)
	s.tick()
}

// onAnswer counts a service as clean once a whole burst has come back.
func (s *staleCleaner) onAnswer(m mdp.Message, _ bool) {
	if service := s.services[m.Service]; service != nil {
		service.answering = true
		if service.answers++; service.answers == burstSize {
			delete(s.services, m.Service)
		}
	}
}

// tick sends another burst to each service whose answers have stopped. While
// they still come, more would only queue ahead of clients.
func (s *staleCleaner) tick() {
	for name, service := range s.services {
		switch {
		case service.answering || !service.pool.Connected():
			service.answering = false
		case service.bursts == maxBursts:
			delete(s.services, name)
		default:
			service.bursts, service.answers = service.bursts+1, 0
			for range burstSize {
				// Every service refuses or ignores one empty frame. What cannot
				// be sent counts as unanswered.
				_ = s.conn.Request(name, nil)
			}
		}
	}
	if len(s.services) == 0 {
		s.end()
	}
}

func (s *staleCleaner) end() {
	s.timer.Stop()
	s.conn.Close()
}

func (b *Broker) endStaleCleanup() {
	if s := b.stale; s != nil {
		s.end()
		b.stale = nil
	}
}
