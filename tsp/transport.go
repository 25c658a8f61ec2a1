package tsp

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/internal/client/freelance"
	"github.com/titanic/titanic/internal/client/mdpconn"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
)

const (
	// maxInFlight leaves most connections to calls other than Wait.
	maxInFlight    = 4 * maxHeldWaits
	connectTimeout = 4 * time.Second
	// maxAttempts ends the retries of a request whose connection keeps closing.
	maxAttempts = 6
	// slowestLink, in bytes a second, sets the extra time that a large request gets.
	slowestLink = 1 << 20
)

// transport carries requests to a server.
type transport interface {
	// attempt fails with mdpclient.ErrNoReply if asking again may help.
	attempt(ctx context.Context, timeout time.Duration, service string, body [][]byte) ([][]byte, error)
	// Check says why no request can be sent now, or returns nil.
	Check() error
	Close() error
}

func openTransport(config Config) (transport, error) {
	if len(config.Servers) == 0 {
		client, err := mdpclient.New(mdpclient.Config{
			Brokers: config.Brokers, Attempts: 1, ConnectTimeout: connectTimeout, MaxInFlight: maxInFlight,
			Curve: config.Curve, Log: config.Log, Dialect: config.Dialect,
		})
		return brokerTransport{client}, err
	}
	if len(config.Brokers) > 0 {
		return nil, errors.New("both Brokers and Servers are set; give one or the other")
	}
	client, err := freelance.New(freelance.Config{
		Servers: config.Servers, Strategy: freelance.Strategy(config.Strategy), Timeout: config.Timeout, Curve: config.Curve, Log: config.Log,
	})
	return freelanceTransport{client}, err
}

type brokerTransport struct{ *mdpclient.Client }

func (t brokerTransport) attempt(ctx context.Context, timeout time.Duration, service string, body [][]byte) ([][]byte, error) {
	return t.Do(ctx, mdpclient.Request{Service: service, Body: body, Timeout: timeout})
}

// freelanceTransport needs no timeout: it pings its servers, and asks again by itself.
type freelanceTransport struct{ *freelance.Client }

func (freelanceTransport) Check() error { return nil }

func (t freelanceTransport) attempt(ctx context.Context, _ time.Duration, service string, body [][]byte) ([][]byte, error) {
	reply, err := t.Call(ctx, service, body...)
	switch {
	case errors.Is(err, freelance.ErrClosed):
		err = ErrClosed
	case errors.Is(err, freelance.ErrNoServer):
		err = fmt.Errorf("%w: %w", ErrNoTitanic, err)
	}
	return reply, err
}

// request is a question to a server.
type request struct {
	service string
	body    [][]byte
	// hold is how long the server may keep the answer back on purpose.
	hold time.Duration
	// beforeRetry, if set, runs between attempts. Its error ends them.
	beforeRetry func() error
}

// ask sends a request until it is answered, and returns the frames after a 200.
// The timeout stays short at first, because a silence is more often a lost
// request than a slow server, and each one is a Binary Star vote.
func (c *Client) ask(ctx context.Context, r request) ([][]byte, error) {
	size, hangUps := mdp.Size(r.body), 0
	base := c.config.Timeout + time.Duration(size)*(time.Second/slowestLink)
	for start, attempt := time.Now(), 1; ; attempt++ {
		timeout := base
		if time.Since(start) >= 3*base {
			timeout *= 2
		}
		frames, err := c.transport.attempt(ctx, r.hold+timeout, r.service, r.body)
		if errors.Is(err, mdpconn.ErrLost) {
			hangUps++
		}
		switch {
		case err == nil:
			c.answered.Store(true)
			return readAnswer(r.service, frames)
		case c.lifetime.Err() != nil:
			return nil, ErrClosed
		case !errors.Is(err, mdpclient.ErrNoReply):
			return nil, err
		case hangUps == 2 && size > socket.Headroom(0):
			// Past its bound a socket hangs up, and the server never hears of it.
			return nil, &Error{Code: CodeTooLarge, Text: fmt.Sprintf(
				"the broker hangs up on this request of %d bytes; send less, or raise --max-size at the broker and the server", size)}
		case attempt == maxAttempts || time.Since(start) >= 4*base:
			c.detector.known.Store(nil) // after a silence, another server may be there
			return nil, c.noTitanic(fmt.Sprintf(" (%v)", err))
		}
		c.config.Log.Debug("no answer; asking again", "service", r.service, "attempt", attempt, "error", err)
		if r.beforeRetry != nil {
			if err := r.beforeRetry(); err != nil {
				return nil, err
			}
		}
	}
}
