package tsp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
)

// Errors to tell apart with errors.Is, besides curve.ErrRefused. A server's
// refusal and a job's failure are an *Error.
var (
	// ErrPending means that the job has no outcome yet.
	ErrPending = errors.New("the job is still pending")
	// ErrUnknown means that there is no such job.
	ErrUnknown = errors.New("unknown job: it was closed, or never stored on this server")
	// ErrNoBroker means that no broker could be reached.
	ErrNoBroker = mdpclient.ErrNoBroker
	// ErrNoTitanic means that no server answered, behind a broker that was
	// reached or among Config.Servers.
	ErrNoTitanic = errors.New("no Titanic server answers")
	// ErrNoExtensions means that the call needs more than the server's plain 9/TSP.
	ErrNoExtensions = errors.New("the server speaks only plain 9/TSP, without Titanic's extensions")
	// ErrOldServer means that the server's version lacks what the call needs.
	ErrOldServer = errors.New("the server is an older Titanic")
	// ErrClosed means that Close was called.
	ErrClosed = mdpclient.ErrClosed
)

// Strategy says which of several Freelance servers get a request.
type Strategy int

// The strategies.
const (
	UseLive   Strategy = iota // one that answers pings, until it fails
	TryInTurn                 // the first in the list that works
	AskAll                    // all at once; the first good answer counts
)

// Config describes a Client. The zero value is ready.
type Config struct {
	// Brokers are endpoints in order of preference, all of which lead to the
	// same jobs. The default is mdp.DefaultEndpoint.
	Brokers []string
	// Servers, in place of Brokers, are the --freelance endpoints of servers
	// that share their jobs.
	Servers  []string
	Strategy Strategy
	// Timeout is the wait for an answer before asking again. A call gives up
	// after about five times as long. The default is 2.5 s.
	Timeout time.Duration
	// Curve secures the connections. Nil leaves them in the clear.
	Curve *curve.Client
	// Log hears of retries. Nil discards.
	Log *slog.Logger
	// Dialect is what the brokers speak. The default is mdp.MDP01; Titanic's broker takes any.
	Dialect mdp.Dialect
}

// Client submits jobs and fetches their outcomes. It is safe for concurrent
// use, and a program needs only one.
type Client struct {
	config    Config
	transport transport
	detector  detector
	merger    merger
	answered  atomic.Bool // by a server, ever

	// These keep Waits from using up the client's connections.
	heldWaits, polls chan struct{} // a token for each request under way
	waiters          atomic.Int64

	// lifetime bounds the goroutines that work for several calls.
	lifetime   context.Context
	end        context.CancelFunc
	closing    sync.Mutex
	goroutines sync.WaitGroup
}

// Dial is NewClient with only Brokers set.
func Dial(brokers ...string) (*Client, error) { return NewClient(Config{Brokers: brokers}) }

// NewClient starts connecting and returns at once. Close must follow.
func NewClient(config Config) (*Client, error) {
	if config.Timeout < 0 {
		return nil, errors.New("the client's Timeout is negative; leave it zero for the default")
	}
	config.Timeout = cmp.Or(config.Timeout, 2500*time.Millisecond)
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	transport, err := openTransport(config)
	if err != nil {
		return nil, err
	}
	c := &Client{
		config: config, transport: transport, merger: merger{queues: map[string]*mergeQueue{}},
		heldWaits: make(chan struct{}, maxHeldWaits), polls: make(chan struct{}, maxPolls),
	}
	c.lifetime, c.end = context.WithCancel(context.Background())
	return c, nil
}

// Close ends the calls under way with ErrClosed. It closes no job.
func (c *Client) Close() error {
	c.closing.Lock()
	c.end()
	c.closing.Unlock()
	err := c.transport.Close()
	c.goroutines.Wait()
	return err
}

// spawn runs f on a goroutine that Close waits for. On a closed client f runs
// all the same, to fail those who wait for it.
func (c *Client) spawn(f func()) {
	c.closing.Lock()
	defer c.closing.Unlock()
	if c.lifetime.Err() != nil {
		go f()
		return
	}
	c.goroutines.Go(f)
}

// Reply returns a job's reply, ErrPending, ErrUnknown, or an *Error with
// CodeFailed. The reply stays on the server until CloseJob.
func (c *Client) Reply(ctx context.Context, id ID) ([][]byte, error) {
	kind, err := c.serverKind(ctx)
	if err != nil {
		return nil, err
	}
	for _, style := range kind.uuidFormats() {
		var reply [][]byte
		if reply, err = c.ask(ctx, request{service: ServiceReply, body: [][]byte{style.format(id)}}); !errors.Is(err, ErrUnknown) {
			return reply, err
		}
	}
	return nil, err
}

// Status tells where a job is in its life. It needs the extensions.
func (c *Client) Status(ctx context.Context, id ID) (Status, error) {
	if err := c.needExtensions(ctx, "tell a job's status"); err != nil {
		return Status{}, err
	}
	frames, err := c.ask(ctx, request{service: ServiceStatus, body: [][]byte{lowerCase.format(id)}})
	if err != nil {
		return Status{}, err
	}
	return readStatus(frames)
}

// Cancel fails a job that has not ended, with a reason that starts with
// "cancelled", and has its worker told to stop if it can be. A job that has ended
// is unchanged. The error is ErrUnknown if there is no such job.
func (c *Client) Cancel(ctx context.Context, id ID) error {
	if err := c.needExtensions(ctx, "cancel a job"); err != nil {
		return err
	}
	_, err := c.askIfOffered(ctx, request{service: ServiceCancel, body: [][]byte{lowerCase.format(id)}})
	return err
}

// CloseJob has the server forget a job, whatever its state. An unknown job is
// no error.
func (c *Client) CloseJob(ctx context.Context, id ID) error {
	kind, err := c.serverKind(ctx)
	if err != nil {
		return err
	}
	for _, style := range kind.uuidFormats() {
		if _, err := c.ask(ctx, request{service: ServiceClose, body: [][]byte{style.format(id)}}); err != nil && !errors.Is(err, ErrUnknown) {
			return err
		}
	}
	return nil
}

func (c *Client) noTitanic(detail string) error {
	if hint := mdpconn.DialectHint(c.config.Dialect); !c.answered.Load() && !strings.Contains(detail, hint) {
		return fmt.Errorf("%w behind the broker%s; start titanic serve with --broker set to it or, %s", ErrNoTitanic, detail, hint)
	}
	return fmt.Errorf("%w behind the broker%s; start titanic serve with --broker set to it", ErrNoTitanic, detail)
}
