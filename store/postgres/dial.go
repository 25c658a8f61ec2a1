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
	life  context.Context // they close when it ends
	plain pgconn.DialFunc

	mu      sync.Mutex
	tried   []string // addresses, in order
	settled bool     // tried now holds only those that were passed over
}

var errPassedOver = errors.New("not the primary")

// settle is called once the primary is found. The hosts before it are not
// tried again, as a dead one would cost each new connection a timeout.
func (d *dialer) settle() {
	d.mu.Lock()
	defer d.mu.Unlock()
	primary := d.tried[len(d.tried)-1]
	d.tried, d.settled = slices.DeleteFunc(d.tried, func(address string) bool { return address == primary }), true
}

func (d *dialer) admits(address string) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.settled {
		d.tried = append(d.tried, address)
	}
	return !d.settled || !slices.Contains(d.tried, address)
}

func (d *dialer) dial(ctx context.Context, network, address string) (net.Conn, error) {
	if !d.admits(address) {
		return nil, errPassedOver
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(d.life, cancel)()
	conn, err := d.plain(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &boundConn{conn, context.AfterFunc(d.life, func() { _ = conn.Close() })}, nil
}

type boundConn struct {
	net.Conn
	unbind func() bool
}

func (c *boundConn) Close() error {
	c.unbind()
	return c.Conn.Close()
}
