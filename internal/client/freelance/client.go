// Package freelance is the client side of the Freelance Protocol (10/FLP): it
// calls the titanic.* services of several servers with no broker in between.
package freelance

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/socket"
)

// The protocol's two fixed messages.
const (
	Ping = "PING"
	Pong = "PONG"
)

// Errors that callers tell apart with errors.Is, besides curve.ErrRefused.
var (
	ErrNoServer = errors.New("no Freelance server answers")
	ErrClosed   = errors.New("the client is closed")
)

// Strategy says which servers get a request. Its values are those of tsp.Strategy.
type Strategy int

const (
	// UseLive stays with one server that answers pings, until it fails.
	UseLive Strategy = iota
	// TryInTurn takes the first server in the list that works, for each request.
	TryInTurn
	// AskAll asks every live server and takes the first good answer. A
	// submission without a key goes to one server, as each would store a job.
	AskAll
)

const (
	defaultTimeout = 3 * time.Second
	// liveness is how many pings go unanswered before a server counts as gone.
	liveness = 3
	// demotion is how long TryInTurn tries a server last after it outlasted a deadline.
	demotion = 30 * time.Second
)

// Config describes a Client. Only Servers is required.
type Config struct {
	Servers  []string
	Strategy Strategy
	// Timeout is how long a server may ignore pings, and how long a call then
	// looks for another. It does not bound a call whose server is alive.
	Timeout time.Duration
	Curve   *curve.Client
	Log     *slog.Logger
}

// Client is safe for concurrent use.
type Client struct {
	config Config
	loop   *socket.Loop
	stop   context.CancelFunc

	// The rest belongs to the loop.
	servers []*server     // as listed
	order   []*server     // as tried
	restore *socket.Timer // puts order back, for TryInTurn
	calls   map[uint64]*call
	serial  uint64
}

// New starts connecting to the servers, which need not be up yet.
func New(config Config) (*Client, error) {
	if len(config.Servers) == 0 {
		return nil, errors.New("no Freelance server is given; list at least one endpoint")
	}
	if config.Strategy < UseLive || config.Strategy > AskAll {
		return nil, fmt.Errorf("unknown strategy %d; use UseLive, TryInTurn or AskAll", config.Strategy)
	}
	config.Timeout = cmp.Or(max(config.Timeout, 0), defaultTimeout)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	loop, err := socket.NewLoop(config.Log)
	if err != nil {
		return nil, err
	}
	c := &Client{config: config, loop: loop, calls: map[uint64]*call{}}
	for i, endpoint := range config.Servers {
		if slices.Contains(config.Servers[:i], endpoint) {
			continue
		}
		s := &server{client: c, endpoint: endpoint, untried: true}
		if err := s.dial(); err != nil {
			loop.Close()
			return nil, err
		}
		c.servers = append(c.servers, s)
	}
	c.order = slices.Clone(c.servers)
	c.restore = loop.NewTimer(func() { copy(c.order, c.servers) })
	loop.Every(max(config.Timeout/liveness, time.Millisecond), c.tick)

	var ctx context.Context
	ctx, c.stop = context.WithCancel(context.Background())
	go func() {
		if err := loop.Run(ctx); err != nil {
			config.Log.Error("the Freelance client has stopped", "error", err)
		}
	}()
	return c, nil
}

// Call sends a request and returns the reply. It waits for as long as a server
// that has the request answers pings, and sends it again if that server goes
// away or answers 500. A 500 is returned only if no live server does better.
func (c *Client) Call(ctx context.Context, service string, body ...[]byte) ([][]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	k := &call{frames: append([][]byte{nil, []byte(service)}, body...), done: make(chan struct{})}
	k.broadcast = c.config.Strategy == AskAll && repeatable(service, body)
	c.loop.Post(func() { c.start(k) })
	select {
	case <-k.done:
		return k.reply, k.err
	case <-c.loop.Stopped():
		return nil, ErrClosed
	case <-ctx.Done():
		// Waiting for the loop gives body back to the caller. If the loop has
		// stopped instead, it is as free.
		_ = c.loop.Do(context.Background(), func() { c.abandon(k, ctx.Err()) })
		return nil, ctx.Err()
	}
}

// Close ends the calls under way with ErrClosed.
func (c *Client) Close() error {
	c.stop()
	<-c.loop.Stopped()
	return nil
}

// abandon has the next call start elsewhere if this one ran out of time: a
// server that is cut off from its database still answers pings.
func (c *Client) abandon(k *call, reason error) {
	if c.calls[k.id] != nil && errors.Is(reason, context.DeadlineExceeded) {
		for _, s := range k.holders {
			c.move(s, len(c.order)-1)
		}
		if c.config.Strategy == TryInTurn {
			c.restore.Reset(demotion)
		}
	}
	c.finish(k, nil, reason)
}

func (c *Client) move(s *server, to int) {
	from := slices.Index(c.order, s)
	c.order = slices.Insert(slices.Delete(c.order, from, from+1), to, s)
}

func (c *Client) tick() {
	for _, s := range c.servers {
		s.tick()
	}
	c.assignAll()
}
