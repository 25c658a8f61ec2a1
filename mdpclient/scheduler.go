package mdpclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// maxRoutes bounds what is remembered of services.
const maxRoutes = 1024

// scheduler decides where and when each call is sent. It runs on the loop.
type scheduler struct {
	loop   *socket.Loop
	config Config
	finish func(*Pending, [][]byte, error)

	prober  *mdpconn.Prober
	pools   []*mdpconn.Pool[*Pending] // one for each of the prober's brokers
	warning socket.Throttle
	waiting []*Pending // for a connection, oldest first
	replied bool       // some call has had a reply
	due     bool       // assign has been posted

	// A service is tried first where it last answered, or just after where it
	// last did not, so that an absent one does not drive the others from a good
	// broker. One with no history starts where any last answered.
	routes    map[string]int
	preferred int
}

func newScheduler(loop *socket.Loop, config Config, finish func(*Pending, [][]byte, error)) (*scheduler, error) {
	s := &scheduler{loop: loop, config: config, finish: finish, routes: map[string]int{}}
	var err error
	s.prober, err = mdpconn.StartProber(loop, mdpconn.ProberConfig{
		Endpoints: config.Brokers, Dialect: config.Dialect, Curve: config.Curve, Ask: len(config.Brokers) > 1, OnChange: s.onBrokerChange,
	})
	if err != nil {
		return nil, err
	}
	for _, broker := range s.prober.Brokers {
		s.pools = append(s.pools, mdpconn.NewPool(loop, mdpconn.PoolConfig[*Pending]{
			Config: broker.Config, OnReady: s.assignSoon, OnReply: s.onReply, OnLost: s.onLost,
		}))
	}
	return s, nil
}

func (s *scheduler) onBrokerChange() {
	for i, broker := range s.prober.Brokers {
		if !broker.Up() {
			s.pools[i].CloseUnused()
			maps.DeleteFunc(s.routes, func(_ string, index int) bool { return index == i })
		}
	}
	s.assignSoon()
}

func (s *scheduler) begin(p *Pending) {
	if !p.ended {
		p.timer = s.loop.NewTimer(func() { s.onTimer(p) })
		s.enqueue(p)
	}
}

func (s *scheduler) enqueue(p *Pending) {
	p.timer.Reset(s.config.ConnectTimeout)
	s.waiting = append(s.waiting, p)
	if len(s.waiting) == 1 && p.attempts == 0 {
		s.assign()
	} else {
		s.assignSoon()
	}
}

// assignSoon has one pass over the waiting calls serve a burst of changes.
func (s *scheduler) assignSoon() {
	if !s.due && len(s.waiting) > 0 {
		s.due = true
		s.loop.Post(func() {
			s.due = false
			s.assign()
		})
	}
}

// assign sends the waiting calls that have a connection, and dials for the others.
func (s *scheduler) assign() {
	if err := s.prober.Refusal(); err != nil {
		for len(s.waiting) > 0 {
			s.fail(s.waiting[0], err)
		}
		return
	}
	s.waiting = slices.DeleteFunc(s.waiting, func(p *Pending) bool {
		start, known := s.routes[p.request.Service]
		if !known {
			start = s.preferred
		}
		index, ok := s.prober.Pick(start)
		if ok {
			p.conn, _ = s.pools[index].Send(p, p.request.Service, p.request.Body) // a monitored pool gives no error
		}
		if p.conn == nil {
			return false
		}
		p.broker = index
		p.attempts++
		p.timer.Reset(p.request.Timeout)
		return true
	})
	for _, pool := range s.pools {
		if err := pool.Grow(); err != nil && s.warning.Allow() {
			s.config.Log.Warn("cannot add a connection; calls wait their turn", "connections", pool.InUse(), "error", err)
		}
	}
}

func (s *scheduler) route(service string, index int) {
	if len(s.pools) == 1 {
		return
	}
	if len(s.routes) >= maxRoutes {
		clear(s.routes)
	}
	s.routes[service] = index % len(s.pools)
}

func (s *scheduler) onReply(p *Pending, body [][]byte, truncated bool) {
	s.replied = true
	// Any broker answers these, so they say nothing of where the workers are.
	if !strings.HasPrefix(p.request.Service, mdp.MMIPrefix) {
		s.preferred = p.broker
	}
	s.route(p.request.Service, p.broker)
	p.ended = true
	p.timer.Stop()
	if truncated {
		s.finish(p, nil, fmt.Errorf("%w: that of %.255q has over %d frames; have its worker join some", ErrReplyTooLarge, p.request.Service, socket.MaxFrames))
	} else {
		s.finish(p, body, nil)
	}
	s.assignSoon()
}

func (s *scheduler) onLost(p *Pending, cause error) {
	s.retry(p, fmt.Errorf("%w: the broker stopped, or the request is far over its size limit", cause))
}

func (s *scheduler) onTimer(p *Pending) {
	if p.conn != nil {
		s.route(p.request.Service, p.broker+1)
		p.conn.Close()
		broker := s.prober.Brokers[p.broker]
		cause := fmt.Errorf("%s gave none in %v; check that a worker serves it, and that the timeout is long enough", broker.Endpoint, p.request.Timeout)
		if !s.replied && !broker.Answered {
			cause = fmt.Errorf("%w; %s", cause, mdpconn.DialectHint(s.config.Dialect))
		}
		s.retry(p, cause)
		return
	}
	var trouble error
	for i, pool := range s.pools {
		if s.prober.Brokers[i].Up() && pool.InUse() > 0 {
			p.timer.Reset(s.config.ConnectTimeout) // a connection will come free
			return
		}
		trouble = cmp.Or(trouble, pool.Trouble)
	}
	trouble = cmp.Or(trouble, errors.New("it is frozen or overloaded"))
	s.fail(p, cmp.Or(s.check(), fmt.Errorf("%w takes a new connection: %w", ErrNoBroker, trouble)))
}

// check says why no broker is up, or returns nil.
func (s *scheduler) check() error {
	if slices.ContainsFunc(s.prober.Brokers, (*mdpconn.Probe).Up) {
		return nil
	}
	trouble := s.prober.Trouble()
	if errors.Is(trouble, curve.ErrRefused) {
		return trouble
	}
	return fmt.Errorf("%w: %w; start one, or check the endpoint", ErrNoBroker, trouble)
}

// abandon ends a call whose context has. A deadline should not hide its cause.
func (s *scheduler) abandon(p *Pending, err error) {
	if trouble := s.check(); trouble != nil && errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%w: %w", err, trouble)
	}
	s.fail(p, err)
}

// retry follows an attempt that will get no reply.
func (s *scheduler) retry(p *Pending, cause error) {
	if p.conn = nil; p.attempts >= p.request.Attempts {
		s.fail(p, fmt.Errorf("%w from %.255q at attempt %d: %w", ErrNoReply, p.request.Service, p.attempts, cause))
		return
	}
	s.config.Log.Debug("no reply; sending again", "service", p.request.Service, "attempt", p.attempts, "error", cause)
	s.enqueue(p)
}

// fail ends a call wherever it is, unless it has ended.
func (s *scheduler) fail(p *Pending, err error) {
	if p.ended {
		return
	}
	p.ended = true
	p.timer.Stop()
	if p.conn != nil {
		p.conn.Close()
	} else if i := slices.Index(s.waiting, p); i >= 0 {
		s.waiting = slices.Delete(s.waiting, i, i+1)
	}
	s.finish(p, nil, err)
	s.assignSoon()
}
