package postgres

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// dialer makes one session's connections. It reads the options afresh for each,
// so that a rotated password file or certificate takes effect.
type dialer struct {
	ctx context.Context // the connections close when it ends
	url string
	// primary is where later connections go, as a dead host before it would cost each a timeout.
	primary host
}

// findPrimary connects to the first address that accepts writes.
func (d *dialer) findPrimary(ctx context.Context, onNotification pgconn.NotificationHandler) (*pgx.Conn, error) {
	options, err := readOptions(d.url)
	if err != nil {
		return nil, permanentError{err}
	}
	hosts, err := options.hosts()
	if err != nil {
		return nil, permanentError{err}
	}
	var failures []error
	for _, h := range hosts {
		ips := []string{h.ip}
		if h.ip == "" && !h.isSocket() {
			lookup, cancel := context.WithTimeout(ctx, callTimeout)
			if ips, err = net.DefaultResolver.LookupHost(lookup, h.name); err != nil {
				failures = append(failures, err)
			}
			cancel()
		}
		for _, h.ip = range ips {
			conn, err := d.connect(ctx, options, h, onNotification)
			if err == nil {
				d.primary = h
				return conn, nil
			}
			failures = append(failures, err)
		}
	}
	return nil, connectFailure(ctx, failures, slices.ContainsFunc(failures, isPermanent))
}

// another connects to the primary again.
func (d *dialer) another(ctx context.Context) (*pgx.Conn, error) {
	options, err := readOptions(d.url)
	if err != nil {
		return nil, permanentError{err}
	}
	return d.connect(ctx, options, d.primary, nil)
}

// connect tries one address, with TLS and without as sslmode says. A failure is
// permanent only if it is so each way: a database may well refuse one of them.
func (d *dialer) connect(ctx context.Context, options connOptions, h host, onNotification pgconn.NotificationHandler) (*pgx.Conn, error) {
	poolConfig, err := options.config(h)
	if err != nil {
		return nil, permanentError{err}
	}
	config := poolConfig.ConnConfig
	config.OnNotification, config.ValidateConnect, config.DialFunc = onNotification, acceptsWrites, d.bind(config.DialFunc)
	if h.ip != "" {
		config.LookupFunc = func(context.Context, string) ([]string, error) { return []string{h.ip}, nil }
	}
	var failures []error
	permanent := true
	for _, encryption := range encryptions(config) {
		config.TLSConfig, config.Fallbacks = encryption, nil
		conn, err := pgx.ConnectConfig(ctx, config)
		if err == nil {
			return conn, nil
		}
		failures, permanent = append(failures, err), permanent && isPermanent(err)
		if !mayBeAboutTLS(err) {
			break
		}
	}
	if len(failures) > 1 && strings.Contains(failures[0].Error(), refusedTLS) {
		failures = failures[1:] // sslmode allows that, so it is not the cause
	}
	return nil, connectFailure(ctx, failures, permanent)
}

// mayBeAboutTLS reports whether a login could fare better with TLS if it had none, or
// the reverse. A bad password or certificate is no reason to try without.
func mayBeAboutTLS(err error) bool {
	if answer, ok := errors.AsType[*pgconn.PgError](err); ok {
		const notAuthorized = "28000"
		return answer.Code == notAuthorized || answer.Code == fromPgBouncer && containsAny(answer.Message, []string{"SSL required", "login rejected"})
	}
	broken := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET)
	return broken || isPermanent(err) && !containsAny(err.Error(), []string{"failed to verify certificate", "x509: "})
}

// connectFailure keeps only the failures' words, so that no timeout among them is taken for the caller's.
func connectFailure(ctx context.Context, failures []error, permanent bool) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	err := errors.New(strings.ReplaceAll(errors.Join(failures...).Error(), "\n", "; "))
	if permanent {
		return permanentError{err}
	}
	return err
}

// acceptsWrites is a connection's first query, which is where a full pooler leaves it waiting.
func acceptsWrites(ctx context.Context, conn *pgconn.PgConn) error {
	err := pgconn.ValidateConnectTargetSessionAttrsReadWrite(ctx, conn)
	if pgconn.Timeout(err) {
		return errors.New("logged in but got no answer: a pooler may have no free connection, or no database behind it")
	}
	return err
}

// bind has dial's connections close when the dialer's context ends.
func (d *dialer) bind(dial pgconn.DialFunc) pgconn.DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(d.ctx, cancel)()
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &boundConn{conn, context.AfterFunc(d.ctx, func() { _ = conn.Close() })}, nil
	}
}

type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c *boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}
