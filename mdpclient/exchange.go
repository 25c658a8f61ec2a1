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

// exchange decides where and when each call is sent. It runs on the loop.
type exchange struct {
	loop   *socket.Loop
	config Config
	finish func(*Pending, [][]byte, error)

	survey  *mdpconn.Prober
	roads   []*road    // one for each of the survey's brokers
	waiting []*Pending // for a lane, oldest first
	due     bool       // assign has been posted

	// A service is tried first where it last answered, or just after where it
	// last did not, so that an absent one does not drive the others from a good
	// broker. One with no history starts where any last answered.
	routes    map[string]int
	preferred int
}

func newExchange(loop *socket.Loop, config Config, finish func(*Pending, [][]byte, error)) (*exchange, error) {
	x := &exchange{loop: loop, config: config, finish: finish, routes: map[string]int{}}
	var err error
	x.survey, err = mdpconn.StartProber(loop, mdpconn.ProberConfig{
		Endpoints: config.Brokers, Curve: config.Curve, Ask: len(config.Brokers) > 1, OnChange: x.onSurvey,
	})
	if err != nil {
		return nil, err
	}
	for i, broker := range x.survey.Brokers {
		x.roads = append(x.roads, newRoad(x, i, broker))
	}
	return x, nil
}

func (x *exchange) onSurvey() {
	for _, r := range x.roads {
		if !r.broker.Up() {
			r.clear()
			maps.DeleteFunc(x.routes, func(_ string, index int) bool { return index == r.index })
		}
	}
	x.assignSoon()
}

func (x *exchange) begin(p *Pending) {
	if !p.ended {
		p.timer = x.loop.NewTimer(func() { x.onTimer(p) })
		x.enqueue(p)
	}
}

func (x *exchange) enqueue(p *Pending) {
	p.timer.Reset(x.config.ConnectTimeout)
	x.waiting = append(x.waiting, p)
	if len(x.waiting) == 1 && p.attempts == 0 {
		x.assign()
	} else {
		x.assignSoon()
	}
}

// assignSoon has one pass over the waiting calls serve a burst of changes.
func (x *exchange) assignSoon() {
	if !x.due && len(x.waiting) > 0 {
		x.due = true
		x.loop.Post(func() {
			x.due = false
			x.assign()
		})
	}
}

// assign sends the waiting calls that have a lane, and dials for the others.
func (x *exchange) assign() {
	if err := x.survey.Refusal(); err != nil {
		for len(x.waiting) > 0 {
			x.fail(x.waiting[0], err)
		}
		return
	}
	x.waiting = slices.DeleteFunc(x.waiting, func(p *Pending) bool {
		start, known := x.routes[p.request.Service]
		if !known {
			start = x.preferred
		}
		index, ok := x.survey.Pick(start)
		if !ok || !x.roads[index].send(p) {
			return false
		}
		p.attempts++
		p.timer.Reset(p.request.Timeout)
		return true
	})
	for _, r := range x.roads {
		r.widen()
	}
}

func (x *exchange) route(service string, index int) {
	if len(x.roads) == 1 {
		return
	}
	if len(x.routes) >= maxRoutes {
		clear(x.routes)
	}
	x.routes[service] = index % len(x.roads)
}

func (x *exchange) replied(p *Pending, from *road, body [][]byte) {
	// Any broker answers these, so they say nothing of where the workers are.
	if !strings.HasPrefix(p.request.Service, mdp.MMIPrefix) {
		x.preferred = from.index
	}
	x.route(p.request.Service, from.index)
	p.ended = true
	p.timer.Stop()
	x.finish(p, body, nil)
	x.assignSoon()
}

func (x *exchange) onTimer(p *Pending) {
	if p.lane != nil {
		road := p.lane.road
		x.route(p.request.Service, road.index+1)
		p.lane.close()
		x.retry(p, fmt.Errorf("%s gave none in %v; check that a worker serves it, and that the timeout is long enough",
			road.broker.Endpoint, p.request.Timeout))
		return
	}
	var trouble error
	for _, r := range x.roads {
		if r.broker.Up() && r.inUse() > 0 {
			p.timer.Reset(x.config.ConnectTimeout) // a lane will come free
			return
		}
		trouble = cmp.Or(trouble, r.trouble)
	}
	trouble = cmp.Or(trouble, errors.New("it is frozen or overloaded"))
	x.fail(p, cmp.Or(x.check(), fmt.Errorf("%w takes a new connection: %w", ErrNoBroker, trouble)))
}

// check says why no broker is up, or returns nil.
func (x *exchange) check() error {
	if slices.ContainsFunc(x.survey.Brokers, (*mdpconn.Broker).Up) {
		return nil
	}
	trouble := x.survey.Trouble()
	if errors.Is(trouble, curve.ErrRefused) {
		return trouble
	}
	return fmt.Errorf("%w: %w; start one, or check the endpoint", ErrNoBroker, trouble)
}

// abandon ends a call whose context has. A deadline should not hide its cause.
func (x *exchange) abandon(p *Pending, err error) {
	if trouble := x.check(); trouble != nil && errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("%w: %w", err, trouble)
	}
	x.fail(p, err)
}

// retry follows an attempt that will get no reply.
func (x *exchange) retry(p *Pending, cause error) {
	if p.attempts >= p.request.Attempts {
		x.fail(p, fmt.Errorf("%w from %.255q at attempt %d: %w", ErrNoReply, p.request.Service, p.attempts, cause))
		return
	}
	x.config.Log.Debug("no reply; sending again", "service", p.request.Service, "attempt", p.attempts, "error", cause)
	x.enqueue(p)
}

// fail ends a call wherever it is, unless it has ended.
func (x *exchange) fail(p *Pending, err error) {
	if p.ended {
		return
	}
	p.ended = true
	p.timer.Stop()
	if p.lane != nil {
		p.lane.close()
	} else if i := slices.Index(x.waiting, p); i >= 0 {
		x.waiting = slices.Delete(x.waiting, i, i+1)
	}
	x.finish(p, nil, err)
	x.assignSoon()
}
