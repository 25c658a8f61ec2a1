package jobs

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/wire"
)

// ID is a job's UUID. It prints as 32 hexadecimal digits, and is the same type as tsp.ID.
type ID = wire.ID

// ParseID reads 32 hexadecimal digits in either case, with or without the usual four dashes.
func ParseID(text string) (ID, error) { return wire.ParseID(text) }

// Config describes a Client. The zero value reaches a server on this machine.
type Config struct {
	// Servers are URLs of servers that have the same jobs, as those on one PostgreSQL
	// do. The client starts with the first, and moves on when one fails. The default
	// is http://127.0.0.1:5580.
	Servers []string
	// Token is one of the server's HTTP tokens.
	Token string
	// TLS is for https:// servers. Nil trusts the system's certificates.
	TLS *tls.Config
	// ZeroMQ, an *mdpclient.Client, replaces HTTP and the three fields above. Close it
	// after this client.
	ZeroMQ ZeroMQ
	// RetryFor is for how long a call is repeated while no server can answer it. The
	// default is 15 s, and a negative value tries each server once.
	RetryFor time.Duration
	// Middleware wraps submits, and the handlers of this client's workers. The first is outermost.
	Middleware []Middleware
}

// transport makes one try of each call. When another might succeed, its error is an *unavailableError.
type transport interface {
	submit(ctx context.Context, submissions []wire.Submission) ([]receipt, error)
	submitFlow(ctx context.Context, flow []byte) ([]ID, error)
	// wait returns those of the jobs that have ended or are unknown, when all have or hold is over.
	wait(ctx context.Context, ids []ID, hold time.Duration) ([]Result, error)
	status(ctx context.Context, id ID) (Status, error)
	cancel(ctx context.Context, id ID) error
	closeJobs(ctx context.Context, ids []ID) error
	// work soon ends its wait once hurry has ended, and still returns any jobs that were on their way.
	work(ctx, hurry context.Context, request wire.WorkRequest) (wire.WorkResponse, error)
	close()
}

const (
	// answerTimeout is how long a try may take beyond its wait.
	answerTimeout = 10 * time.Second
	// slowestTransfer, in bytes a second, lengthens the timeout of a large request.
	slowestTransfer = 256 << 10
)

func tryTimeout(hold time.Duration, size int64) time.Duration {
	return hold + answerTimeout + time.Duration(size/slowestTransfer)*time.Second
}

// Client reaches a server. Share one among all goroutines: their calls then share requests.
type Client struct {
	transport  transport
	retryFor   time.Duration
	middleware []Middleware

	lifetime context.Context
	end      context.CancelFunc
	answered atomic.Bool // some try has succeeded

	submits   merger[wire.Submission, ID]
	closes    merger[ID, struct{}]
	polls     merger[ID, *Result]
	heldWaits chan struct{} // a token for each Wait that has a request to itself
}

// Dial is NewClient with only Config.Servers.
func Dial(servers ...string) (*Client, error) { return NewClient(Config{Servers: servers}) }

// NewClient checks config. It connects at the first call.
func NewClient(config Config) (*Client, error) {
	c := &Client{
		retryFor: cmp.Or(config.RetryFor, 15*time.Second), middleware: slices.Clone(config.Middleware),
		heldWaits: make(chan struct{}, maxHeldWaits),
	}
	var err error
	switch {
	case config.ZeroMQ == nil:
		c.transport, err = newHTTPTransport(config)
	case len(config.Servers) > 0 || config.Token != "" || config.TLS != nil:
		err = errors.New("the Config has ZeroMQ, and also Servers, Token or TLS; give brokers and keys to mdpclient.New instead")
	default:
		c.transport = zeromqTransport{config.ZeroMQ}
	}
	if err != nil {
		return nil, err
	}
	c.lifetime, c.end = context.WithCancel(context.Background())
	// With two requests, one travels while the other commits.
	c.submits.send, c.submits.maxUnderWay = c.sendSubmits, 2
	c.closes.send, c.closes.maxUnderWay = c.sendCloses, 2
	c.polls.send, c.polls.maxUnderWay = c.sendPolls, 1
	return c, nil
}

// Close ends the calls under way with [ErrClosed], and frees the connections. Stop
// the client's workers first, or their last outcomes are lost.
func (c *Client) Close() error {
	c.end()
	c.transport.close()
	return nil
}

// try makes one try, which Close ends.
func (c *Client) try(ctx context.Context, call func(context.Context) error) error {
	if c.lifetime.Err() != nil {
		return ErrClosed
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	open, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(c.lifetime, cancel)()
	switch err := call(open); {
	case err == nil:
		c.answered.Store(true)
		return nil
	case c.lifetime.Err() != nil:
		return ErrClosed
	default:
		return cmp.Or(ctx.Err(), err)
	}
}

// retry repeats a call that began at since, until it is answered or RetryFor is over.
func (c *Client) retry(ctx context.Context, since time.Time, call func(context.Context) error) error {
	var trouble error
	for pauses := (backoff.Backoff{Max: time.Second}); ; {
		err := c.try(ctx, call)
		left := c.retryFor - time.Since(since)
		if trouble != nil && ctx.Err() != nil && errors.Is(err, ctx.Err()) {
			return fmt.Errorf("%w, after: %w", err, trouble)
		}
		if trouble = err; !isTemporary(err) || left <= 0 {
			return err
		}
		c.sleep(ctx, min(pauses.NextJittered(), left))
	}
}

// sleep returns early if ctx ends or the client is closed.
func (c *Client) sleep(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	case <-c.lifetime.Done():
	}
}

// Cancel fails a job unless it has ended, and tells its handler to stop.
func (c *Client) Cancel(ctx context.Context, id ID) error {
	return c.retry(ctx, time.Now(), func(ctx context.Context) error { return c.transport.cancel(ctx, id) })
}

// CloseJob forgets jobs, which otherwise stay on the server unless they have [Keep].
// It interrupts no handler, and an unknown job is no error.
func (c *Client) CloseJob(ctx context.Context, ids ...ID) error {
	if len(ids) == 1 {
		_, err := c.closes.do(ctx, ids[0], 0)
		return err
	}
	for chunk := range slices.Chunk(ids, wire.MaxBatch) {
		if err := c.closeJobs(ctx, time.Now(), chunk); err != nil {
			return err
		}
	}
	return nil
}

func (c *Client) sendCloses(ctx context.Context, calls []*mergedCall[ID, struct{}]) {
	failAll(calls, c.closeJobs(ctx, newest(calls), inputs(calls)))
}

func (c *Client) closeJobs(ctx context.Context, since time.Time, ids []ID) error {
	return c.retry(ctx, since, func(ctx context.Context) error { return c.transport.closeJobs(ctx, ids) })
}
