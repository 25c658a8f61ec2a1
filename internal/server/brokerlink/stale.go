package brokerlink

import (
	"cmp"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/client/workerpool"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	burstSize     = 32
	burstInterval = 40 * time.Millisecond
)

// staleCleaner uses up the registrations that an earlier run left at a stock
// broker, which cannot tell that they are dead. They are the least recently
// used, so harmless requests go to them first.
type staleCleaner struct {
	conns    []*mdpconn.Conn
	timer    *socket.Timer
	burst    int
	services map[string]*staleService
}

type staleService struct {
	pool      *workerpool.Pool
	conn      *mdpconn.Conn
	bursts    int
	answers   int  // since the latest burst
	answering bool // since the latest tick
}

// startStaleCleanup does nothing if this connection has had one.
func (b *Broker) startStaleCleanup() {
	if b.stale != nil {
		return
	}
	s := &staleCleaner{burst: burstSize, services: map[string]*staleService{}}
	b.stale = s
	tick := s.tick
	if b.strandsQueued() {
		// What found no idle registration would stay queued, ahead of clients. So
		// requests go singly, and only as fast as the broker answers questions.
		asking := false
		s.burst, tick = 1, func() {
			if !asking {
				asking = true
				s.tick()
				b.ask(mdp.MMIService, b.mmi.service, func(string, [][]byte) { asking = false })
			}
		}
	}
	for name, pool := range b.pools {
		// Where replies name no service, only a connection for each tells them apart.
		if len(s.conns) == 0 || b.omitsService() {
			conn, err := b.dial(func(m mdp.Message, _ bool) { s.onAnswer(cmp.Or(m.Service, name)) })
			if err != nil {
				b.warn("cannot clear old registrations; clients may have to retry", err)
				break
			}
			s.conns = append(s.conns, conn)
		}
		s.services[name] = &staleService{pool: pool, conn: s.conns[len(s.conns)-1]}
	}
	s.timer = b.loop.Every(burstInterval, tick)
	tick()
}

// onAnswer counts a service as clean once a whole burst has come back.
func (s *staleCleaner) onAnswer(name string) {
	if service := s.services[name]; service != nil {
		service.answering = true
		if service.answers++; service.answers == s.burst {
			delete(s.services, name)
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
		case service.bursts == MaxWaiters/s.burst+2: // more than a server can leave behind
			delete(s.services, name)
		default:
			service.bursts, service.answers = service.bursts+1, 0
			for range s.burst {
				// Every service refuses or ignores one empty frame. What cannot
				// be sent counts as unanswered.
				_ = service.conn.Request(name, nil)
			}
		}
	}
	if len(s.services) == 0 {
		s.end()
	}
}

func (s *staleCleaner) end() {
	s.timer.Stop()
	for _, conn := range s.conns {
		conn.Close()
	}
}

func (b *Broker) endStaleCleanup() {
	if s := b.stale; s != nil {
		s.end()
		b.stale = nil
	}
}
