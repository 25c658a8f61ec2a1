package mdpclient

import (
	"fmt"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

const (
	// maxDialing keeps a burst of calls from overflowing a broker's listen queue.
	maxDialing = 32
	// trimEvery is how often lanes that were not needed are closed.
	trimEvery = 30 * time.Second
)

// lane is a connection that carries one request at a time, since nothing else
// ties a reply to its request. It is used again only after a reply: otherwise a
// late one would go to the next call.
type lane struct {
	road *road
	talk *mdpconn.Conn
	call *Pending
}

// road is the lanes to one broker.
type road struct {
	exchange *exchange
	index    int
	broker   *mdpconn.Broker

	lanes    map[*lane]struct{}
	idle     []*lane // the latest used last
	dialing  int
	wanted   int // calls that found no lane since widen
	unneeded int // the fewest idle lanes since trim

	pause   *socket.Timer // after a failure to add a lane
	backoff backoff.Backoff
	trouble error // that failure
	warning socket.Throttle
}

func newRoad(x *exchange, index int, broker *mdpconn.Broker) *road {
	r := &road{exchange: x, index: index, broker: broker, lanes: map[*lane]struct{}{}, pause: x.loop.NewTimer(x.assignSoon)}
	x.loop.Every(trimEvery, r.trim)
	return r
}

func (r *road) inUse() int { return len(r.lanes) - len(r.idle) - r.dialing }

// send reports whether there was a lane for p.
func (r *road) send(p *Pending) bool {
	for len(r.idle) > 0 {
		l := r.idle[len(r.idle)-1]
		if l.talk.Send(mdp.Message{Kind: mdp.Client, Service: p.request.Service, Body: p.request.Body}) != nil {
			l.close()
			continue
		}
		r.idle = r.idle[:len(r.idle)-1]
		r.unneeded = min(r.unneeded, len(r.idle))
		l.call, p.lane = p, l
		return true
	}
	r.wanted++
	return false
}

// widen dials a lane for each call that found none.
func (r *road) widen() {
	wanted := min(r.wanted, maxDialing)
	r.wanted = 0
	for r.dialing < wanted && !r.pause.Active() {
		l := &lane{road: r}
		var err error
		l.talk, err = mdpconn.Dial(r.exchange.loop, mdpconn.Config{
			Endpoint: r.broker.Endpoint, Curve: r.exchange.config.Curve, OnOpen: l.onOpen, OnMessage: l.onMessage, OnEnd: l.onEnd,
		})
		if err != nil {
			if r.warning.Allow() {
				r.exchange.config.Log.Warn("cannot add a connection; calls wait their turn", "connections", len(r.lanes), "error", err)
			}
			r.holdOff(err)
			return
		}
		r.lanes[l] = struct{}{}
		r.dialing++
	}
}

func (r *road) holdOff(cause error) {
	r.trouble = cause
	if !r.pause.Active() {
		r.pause.Reset(r.backoff.NextJittered())
	}
}

// clear closes the lanes that carry no call, when the broker is down. The
// others may have a reply on its way in.
func (r *road) clear() {
	for l := range r.lanes {
		if l.call == nil {
			l.close()
		}
	}
}

func (r *road) trim() {
	for range min(r.unneeded, len(r.idle)-1) {
		r.idle[0].close()
	}
	r.unneeded = len(r.idle)
}

func (l *lane) close() {
	r := l.road
	if l.call != nil {
		l.call.lane, l.call = nil, nil
	} else if i := slices.Index(r.idle, l); i >= 0 {
		r.idle = slices.Delete(r.idle, i, i+1)
	} else {
		r.dialing--
	}
	delete(r.lanes, l)
	l.talk.Close()
}

func (l *lane) onOpen() {
	r := l.road
	r.dialing--
	r.idle = append(r.idle, l)
	r.trouble = nil
	r.backoff.Reset()
	r.exchange.assignSoon()
}

func (l *lane) onMessage(m mdp.Message) {
	p, r := l.call, l.road
	if p == nil || m.Kind != mdp.Client || m.Service != p.request.Service {
		return
	}
	l.call, p.lane = nil, nil
	r.idle = append(r.idle, l)
	r.exchange.replied(p, r, m.Body)
}

func (l *lane) onEnd(cause error) {
	p, r := l.call, l.road
	l.close()
	r.holdOff(cause)
	if p != nil {
		r.exchange.retry(p, fmt.Errorf("%w: the broker stopped, or the request is far over its size limit", cause))
	}
}
