package brokertest

import (
	"net"
	"strings"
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
	p := new(Proxy)
	p.Endpoint = "tcp://" + testkit.Proxy(t, strings.TrimPrefix(to, "tcp://"), p.forward)
	return p
}

// Cut starts or ends the failure. A connection that has lost bytes stays dead.
func (p *Proxy) Cut(cut bool) { p.cut.Store(cut) }

func (p *Proxy) forward(from, to net.Conn, _ bool) {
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
