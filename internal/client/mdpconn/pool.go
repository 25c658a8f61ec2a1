package mdpconn

import (
	"slices"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

const (
	// maxDialing keeps a burst of requests from overflowing a broker's listen queue.
	maxDialing = 32
	// trimEvery is how often connections that were not needed are closed.
	trimEvery = 30 * time.Second
)

// PoolConfig describes a Pool. R is the caller's record of a request.
type PoolConfig[R any] struct {
	Config
	// MaxIdle bounds the idle connections. With zero, unneeded ones are trimmed.
	MaxIdle int
	// OnReply gets partial replies joined to the final one. A truncated body is of no use.
	OnReply func(request R, body [][]byte, truncated bool)
	// OnReport, if set, sees each answer first. It returns true for one that is not
	// the last, which then does not reach OnReply.
	OnReport func(request R, body [][]byte) bool
	// With these two, connections are monitored and only Grow adds them. OnReady
	// says to try Send and Grow again, and OnLost that no reply will come.
	OnReady func()
	OnLost  func(request R, cause error)
}

// Pool gives each request to a broker a connection of its own, since nothing
// else ties an MDP reply to its request. A connection is used again only after
// a reply: otherwise a late one would go to the next request.
type Pool[R any] struct {
	// Trouble is why a connection last failed, or nil if one has opened since.
	Trouble error

	loop      *socket.Loop
	config    PoolConfig[R]
	reconnect Reconnect
	conns     map[*PoolConn[R]]struct{}
	idle      []*PoolConn[R] // the latest used last
	dialing   int
	wanted    int // requests that found no connection since Grow
	unneeded  int // the fewest idle connections since trim
}

// PoolConn is a connection that carries one request at a time.
type PoolConn[R any] struct {
	// NoReuse has the connection closed after its reply.
	NoReuse bool

	pool      *Pool[R]
	conn      *Conn
	request   R
	service   string   // of the request; empty while there is none
	questions []string // services of the unanswered Asks
	onAnswer  func()
	parts     link.Parts
}

// NewPool returns a Pool with no connections.
func NewPool[R any](loop *socket.Loop, config PoolConfig[R]) *Pool[R] {
	p := &Pool[R]{loop: loop, config: config, conns: map[*PoolConn[R]]struct{}{}}
	p.reconnect.Timer = loop.NewTimer(config.OnReady)
	if config.MaxIdle == 0 {
		loop.Every(trimEvery, p.trim)
	}
	return p
}

// UseDefaultIDs says whether new connections leave their routing id to the broker. One
// that libzmq has reconnected in silence is then a stranger there.
func (p *Pool[R]) UseDefaultIDs(use bool) { p.config.defaultID = use }

// InUse is the number of requests that await a reply.
func (p *Pool[R]) InUse() int { return len(p.conns) - len(p.idle) - p.dialing }

// Send returns the connection that took the request. If a monitored pool has
// none idle, it returns nil and no error.
func (p *Pool[R]) Send(request R, service string, body [][]byte) (*PoolConn[R], error) {
	if len(p.idle) == 0 && p.config.OnReady == nil {
		if err := p.dial(); err != nil {
			return nil, err
		}
	}
	for len(p.idle) > 0 {
		c := p.idle[len(p.idle)-1]
		p.idle = p.idle[:len(p.idle)-1]
		p.unneeded = min(p.unneeded, len(p.idle))
		c.request, c.service = request, service
		err := c.conn.Request(service, body...)
		if err == nil {
			return c, nil
		}
		if c.Close(); p.config.OnReady == nil {
			return nil, err
		}
	}
	p.wanted++
	return nil, nil
}

// Grow dials a connection for each Send that found none.
func (p *Pool[R]) Grow() error {
	wanted := min(p.wanted, maxDialing)
	for p.wanted = 0; p.dialing < wanted && !p.reconnect.Timer.Active(); {
		if err := p.dial(); err != nil {
			p.Trouble = err
			p.reconnect.Schedule()
			return err
		}
	}
	return nil
}

func (p *Pool[R]) dial() (err error) {
	c := &PoolConn[R]{pool: p}
	events := Events{OnMessage: c.onMessage}
	if p.config.OnReady != nil {
		events.OnOpen, events.OnEnd = c.onOpen, c.onEnd
	}
	if c.conn, err = Dial(p.loop, p.config.Config, events); err != nil {
		return err
	}
	if p.conns[c] = struct{}{}; c.conn.IsOpen() {
		p.idle = append(p.idle, c)
	} else {
		p.dialing++
	}
	return nil
}

// CloseUnused closes the connections that carry no request, when the broker is
// down. The others may have a reply on its way in.
func (p *Pool[R]) CloseUnused() {
	for c := range p.conns {
		if c.service == "" {
			c.Close()
		}
	}
}

func (p *Pool[R]) trim() {
	for range min(p.unneeded, len(p.idle)-1) {
		p.idle[0].Close()
	}
	p.unneeded = len(p.idle)
}

// Ask sends a question behind the request, whose answer shows that the broker
// has read both. onAnswer runs when no question is left unanswered. It needs a
// dialect whose replies name their service.
func (c *PoolConn[R]) Ask(service, about string, onAnswer func()) error {
	err := c.conn.Request(service, []byte(about))
	if err == nil {
		c.questions, c.onAnswer = append(c.questions, service), onAnswer
	}
	return err
}

// FollowUp sends another message to the service of the request.
func (c *PoolConn[R]) FollowUp(body ...[]byte) error { return c.conn.Request(c.service, body...) }

// Close gives up on the request. It must not follow OnReply or OnLost.
func (c *PoolConn[R]) Close() {
	if p := c.pool; c.service == "" {
		if i := slices.Index(p.idle, c); i >= 0 {
			p.idle = slices.Delete(p.idle, i, i+1)
		} else {
			p.dialing--
		}
	}
	delete(c.pool.conns, c)
	c.conn.Close()
}

func (c *PoolConn[R]) onOpen() {
	p := c.pool
	p.dialing--
	p.idle, p.Trouble = append(p.idle, c), nil
	p.reconnect.Backoff.Reset()
	p.config.OnReady()
}

func (c *PoolConn[R]) onMessage(m mdp.Message, truncated bool) {
	switch p, i := c.pool, slices.Index(c.questions, m.Service); {
	case m.Kind == dialect.ClientPartial && c.service != "":
		if truncated || !c.parts.Add(m.Body, p.config.MaxSize) {
			c.NoReuse = true // the rest is still to come
			c.finish(nil, true)
		}
	case m.Kind != mdp.Client:
	case i >= 0:
		if c.questions = slices.Delete(c.questions, i, i+1); len(c.questions) == 0 {
			c.onAnswer()
		}
	// Only in 7/MDP is the name sure to be right: majortomo gives none, and the
	// broker of zeromq/majordomo may give that of another request.
	case c.service == "" || m.Service != c.service && c.conn.codec == dialect.MDP01:
	case p.config.OnReport == nil || !p.config.OnReport(c.request, m.Body):
		body, fits := c.parts.Finish(m.Body, p.config.MaxSize)
		c.finish(body, truncated || !fits)
	}
}

func (c *PoolConn[R]) finish(body [][]byte, truncated bool) {
	p, request := c.pool, c.request
	if c.NoReuse || p.config.MaxIdle > 0 && len(p.idle) >= p.config.MaxIdle {
		c.Close()
	} else {
		c.request, c.service, p.idle = *new(R), "", append(p.idle, c)
	}
	p.config.OnReply(request, body, truncated)
}

func (c *PoolConn[R]) onEnd(cause error) {
	c.Close()
	c.pool.Trouble = cause
	c.pool.reconnect.Schedule()
	if c.service != "" {
		c.pool.config.OnLost(c.request, cause)
	}
}
