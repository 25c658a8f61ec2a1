// Package mdpclient calls services through Majordomo (7/MDP) brokers. In the
// dialects that have partial replies, a call returns them joined to the final one.
//
// A request that gets no reply is sent again, so it may run more than once.
// With Attempts at 1 the client sends it once, but a broker may still give it to
// a second worker if the first dies.
package mdpclient

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// A failed call's error wraps one of these, curve.ErrRefused, or the error of
// its context.
var (
	// ErrNoBroker means that no broker could be reached.
	ErrNoBroker = errors.New("no broker")
	// ErrNoReply means that a broker was reached, and no attempt got a reply.
	// The request may have run, or may yet.
	ErrNoReply = errors.New("no reply")
	// ErrReplyTooLarge means that the request ran, and its reply had too many frames to keep.
	ErrReplyTooLarge = errors.New("the reply is too large")
	// ErrClosed means that Close was called.
	ErrClosed = errors.New("the client is closed")
)

// Config describes a Client. The zero value is ready.
type Config struct {
	// Brokers are endpoints in order of preference; for a Binary Star pair, the
	// primary first. The default is mdp.DefaultEndpoint.
	Brokers []string
	// Timeout is the wait for one attempt's reply. The default is 2.5 s.
	Timeout time.Duration
	// Attempts is how often a request is sent at most. The default is 3.
	Attempts int
	// ConnectTimeout is how long an attempt waits for a broker to be there.
	// The default is 5 s.
	ConnectTimeout time.Duration
	// MaxInFlight bounds the calls under way; others wait. Each takes a
	// connection and four file descriptors. The default is 256.
	MaxInFlight int
	// Curve secures the connections. Nil leaves them in the clear.
	Curve *curve.Client
	// Log hears of retries. Nil discards.
	Log *slog.Logger
	// Dialect is what the brokers speak. The default is mdp.MDP01; Titanic's broker takes any.
	Dialect mdp.Dialect
}

// Request is one call, with its own limits.
type Request struct {
	Service string
	// Body must not change until the call has ended. MDP requires a frame, so
	// an empty body goes out as one empty frame.
	Body [][]byte
	// Timeout and Attempts, unless zero, replace those of the Config.
	Timeout  time.Duration
	Attempts int
}

// Client is safe for concurrent use.
type Client struct {
	config    Config
	loop      *socket.Loop
	scheduler *scheduler
	slots     chan struct{} // holds a token for each call under way
	stop      context.CancelFunc
	stopped   chan struct{}

	mu    sync.Mutex
	calls map[*Pending]struct{} // nil once closed
}

// New starts connecting and returns at once. Close must follow.
func New(config Config) (*Client, error) {
	if config.Timeout < 0 || config.Attempts < 0 || config.ConnectTimeout < 0 || config.MaxInFlight < 0 {
		return nil, errors.New("a timeout or limit in the client's Config is negative; leave it zero for the default")
	}
	config.Timeout = cmp.Or(config.Timeout, 2500*time.Millisecond)
	config.Attempts = cmp.Or(config.Attempts, 3)
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, 5*time.Second)
	config.MaxInFlight = cmp.Or(config.MaxInFlight, 256)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))

	loop, err := socket.NewLoop(config.Log)
	if err != nil {
		return nil, err
	}
	c := &Client{
		config: config, loop: loop, slots: make(chan struct{}, config.MaxInFlight),
		stopped: make(chan struct{}), calls: map[*Pending]struct{}{},
	}
	if c.scheduler, err = newScheduler(loop, config, c.finish); err != nil {
		loop.Close()
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	c.stop = stop
	go c.run(ctx)
	return c, nil
}

func (c *Client) run(ctx context.Context) {
	defer close(c.stopped)
	cause := errors.Join(ErrClosed, c.loop.Run(ctx))
	c.mu.Lock()
	calls := c.calls
	c.calls = nil
	c.mu.Unlock()
	for p := range calls {
		c.finish(p, nil, cause)
	}
}

// Close ends the calls under way with ErrClosed, and frees the connections.
func (c *Client) Close() error {
	c.stop()
	<-c.stopped
	return nil
}

// Check returns nil if a broker is connected now, and otherwise an error that
// wraps ErrNoBroker, curve.ErrRefused or ErrClosed. It sends nothing.
func (c *Client) Check() error {
	var trouble error
	if c.loop.Do(context.Background(), func() { trouble = c.scheduler.check() }) != nil {
		return ErrClosed
	}
	return trouble
}

// Call sends a request and returns the reply's frames.
func (c *Client) Call(ctx context.Context, service string, body ...[]byte) ([][]byte, error) {
	return c.Do(ctx, Request{Service: service, Body: body})
}

// CallOnce is Call with one attempt, whose reply may take this long. Package jobs
// reaches a server through it.
func (c *Client) CallOnce(ctx context.Context, timeout time.Duration, service string, body ...[]byte) ([][]byte, error) {
	return c.Do(ctx, Request{Service: service, Body: body, Timeout: timeout, Attempts: 1})
}

// Do is Call with limits for this request.
func (c *Client) Do(ctx context.Context, request Request) ([][]byte, error) {
	p, err := c.Send(ctx, request)
	if err != nil {
		return nil, err
	}
	return p.Reply()
}

// Send starts a call, and waits only while MaxInFlight others are under way.
// The end of ctx ends the call, also after Send has returned.
func (c *Client) Send(ctx context.Context, request Request) (*Pending, error) {
	switch {
	case request.Service == "":
		return nil, errors.New("the service name is empty")
	case len(request.Service) > dialect.MaxService && c.config.Dialect == mdp.ZProto:
		return nil, mdp.CheckService(request.Service)
	case request.Timeout < 0 || request.Attempts < 0:
		return nil, errors.New("the request's Timeout or Attempts is negative; leave it zero for the client's")
	case ctx.Err() != nil:
		return nil, ctx.Err()
	}
	request.Timeout = cmp.Or(request.Timeout, c.config.Timeout)
	request.Attempts = cmp.Or(request.Attempts, c.config.Attempts)
	if len(request.Body) == 0 {
		request.Body = [][]byte{nil} // stock brokers crash without one
	}
	select {
	case c.slots <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}

	p := &Pending{request: request, done: make(chan struct{})}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.calls == nil {
		<-c.slots
		return nil, ErrClosed
	}
	c.calls[p] = struct{}{}
	p.unwatch = context.AfterFunc(ctx, func() { c.loop.Post(func() { c.scheduler.abandon(p, ctx.Err()) }) })
	c.loop.Post(func() { c.scheduler.begin(p) })
	return p, nil
}

// finish is called once for each call: on the loop, or after its end.
func (c *Client) finish(p *Pending, reply [][]byte, err error) {
	c.mu.Lock()
	delete(c.calls, p)
	c.mu.Unlock()
	p.unwatch()
	p.reply, p.err = reply, err
	<-c.slots
	close(p.done)
}

// Pending is a call that Send has started.
type Pending struct {
	request Request
	unwatch func() bool
	done    chan struct{}
	reply   [][]byte
	err     error

	// The rest belongs to the loop.
	attempts int
	conn     *mdpconn.PoolConn[*Pending] // nil between attempts
	broker   int                         // the index of conn's broker
	timer    *socket.Timer               // for a reply while there is a conn, otherwise for a conn
	ended    bool
}

// Done is closed when the call has ended.
func (p *Pending) Done() <-chan struct{} { return p.done }

// Reply waits for the call to end, and returns what Call would.
func (p *Pending) Reply() ([][]byte, error) {
	<-p.done
	return p.reply, p.err
}
