package postgres

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5/pgconn"
)

// dialer makes one session's connections.
type dialer struct {
	ctx   context.Context // they close when it ends
	plain pgconn.DialFunc

	mu     sync.Mutex
	tried  []string // addresses, in order
	pinned bool     // tried now holds only those that were passed over
}

var errNotPrimary = errors.New("not the primary")

// pinPrimary is called once the primary is found. The hosts before it are not
// tried again, as a dead one would cost each new connection a timeout.
func (d *dialer) pinPrimary() {
	d.mu.Lock()
	defer d.mu.Unlock()
	primary := d.tried[len(d.tried)-1]
	d.tried, d.pinned = slices.DeleteFunc(d.tried, func(address string) bool { return address == primary }), true
}

func (d *dialer) admits(address string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.pinned {
		d.tried = append(d.tried, address)
	}
	return !d.pinned || !slices.Contains(d.tried, address)
}

func (d *dialer) dial(ctx context.Context, network, address string) (net.Conn, error) {
	if !d.admits(address) {
		return nil, errNotPrimary
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.ctx, cancel)()
	conn, err := d.plain(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &boundConn{conn, context.AfterFunc(d.ctx, func() { _ = conn.Close() })}, nil
}

type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c *boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}
