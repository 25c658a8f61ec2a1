package brokertest

import (
	"context"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// Proxy is a TCP proxy that can be cut. A cut one swallows bytes and closes
// nothing, like a network that has failed.
type Proxy struct {
	Endpoint string
	cut      atomic.Bool
}

// NewProxy leads to an endpoint until the test ends.
func NewProxy(t testing.TB, to string) *Proxy {
	t.Helper()
	ctx := t.Context()
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	p := &Proxy{Endpoint: "tcp://" + listener.Addr().String()}
	var running sync.WaitGroup
	running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := new(net.Dialer).DialContext(ctx, "tcp", strings.TrimPrefix(to, "tcp://"))
			if err != nil {
				_ = near.Close()
				continue
			}
			context.AfterFunc(ctx, func() { _, _ = near.Close(), far.Close() })
			running.Go(func() { p.forward(near, far) })
			running.Go(func() { p.forward(far, near) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		running.Wait()
	})
	return p
}

// Cut starts or ends the failure. A connection that has lost bytes stays dead.
func (p *Proxy) Cut(cut bool) { p.cut.Store(cut) }

func (p *Proxy) forward(from, to net.Conn) {
	buffer, dead := make([]byte, 32<<10), false
	for {
		n, err := from.Read(buffer)
		if dead = dead || p.cut.Load(); !dead {
			_, _ = to.Write(buffer[:n]) // the other direction sees a failure
		}
		if err != nil {
			if !dead {
				_ = to.Close()
			}
			return
		}
	}
}
