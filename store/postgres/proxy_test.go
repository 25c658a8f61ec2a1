package postgres

import (
	"bytes"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// proxy stands between one server and the shared cluster. While it is frozen,
// the database sees what it would of a server stopped by SIGSTOP: open
// connections on which nothing moves.
type proxy struct {
	mu         sync.Mutex
	thawed     *sync.Cond
	frozen     bool
	freezeAt   func(sent []byte) (freezeAt int) // how much of it gets through, or -1
	dropAnswer []byte                           // an answer with this in it is lost with its connection
}

// startProxied opens a server behind a proxy, which thaws before the server is closed.
func startProxied(t *testing.T, url string, timing timing) (server, *proxy) {
	p := new(proxy)
	p.thawed = sync.NewCond(&p.mu)
	s := start(t, strings.Replace(url, shared.Address, testkit.Proxy(t, shared.Address, p.pump), 1), timing)
	t.Cleanup(p.thaw)
	return s, p
}

func (p *proxy) pump(from, to net.Conn, toDatabase bool) {
	defer func() { _, _ = from.Close(), to.Close() }()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		data := buffer[:n]
		p.mu.Lock()
		if toDatabase && p.freezeAt != nil {
			if at := p.freezeAt(data); at >= 0 {
				_, _ = to.Write(data[:at])
				data, p.freezeAt, p.frozen = data[at:], nil, true
			}
		}
		lost := !toDatabase && p.dropAnswer != nil && bytes.Contains(data, p.dropAnswer)
		if lost {
			p.dropAnswer = nil
		}
		for p.frozen {
			p.thawed.Wait()
		}
		p.mu.Unlock()
		if lost || err != nil {
			return
		}
		if _, err := to.Write(data); err != nil {
			return
		}
	}
}

func (p *proxy) set(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
	p.thawed.Broadcast()
}

func (p *proxy) freeze() { p.set(func() { p.frozen = true }) }
func (p *proxy) thaw()   { p.set(func() { p.frozen = false }) }

func (p *proxy) awaitFrozen(t *testing.T) {
	t.Helper()
	testkit.Until(t, "the proxy is frozen", func() (frozen bool) {
		p.set(func() { frozen = p.frozen })
		return frozen
	})
}
