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
	url string

	mu         sync.Mutex
	thawed     *sync.Cond
	frozen     bool
	freezeAt   func(sent []byte) (freezeAt int) // how much of it gets through, or -1
	dropAnswer []byte                           // an answer with this in it is lost with its connection
}

func newProxy(t *testing.T, url string) *proxy {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	r := &proxy{url: strings.Replace(url, shared.Address, listener.Addr().String(), 1)}
	r.thawed = sync.NewCond(&r.mu)
	var pumps sync.WaitGroup
	pumps.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", shared.Address)
			if err != nil {
				t.Error(err, near.Close())
				return
			}
			pumps.Go(func() { r.pump(near, far, true) })
			pumps.Go(func() { r.pump(far, near, false) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		pumps.Wait()
	})
	return r
}

// start opens a server behind the proxy, and thaws it before it is closed.
func (r *proxy) start(t *testing.T, timing timing) server {
	s := start(t, r.url, timing)
	t.Cleanup(r.thaw)
	return s
}

func (r *proxy) pump(from, to net.Conn, toDatabase bool) {
	defer func() { _, _ = from.Close(), to.Close() }()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		data := buffer[:n]
		r.mu.Lock()
		if toDatabase && r.freezeAt != nil {
			if at := r.freezeAt(data); at >= 0 {
				_, _ = to.Write(data[:at])
				data, r.freezeAt, r.frozen = data[at:], nil, true
			}
		}
		lost := !toDatabase && r.dropAnswer != nil && bytes.Contains(data, r.dropAnswer)
		if lost {
			r.dropAnswer = nil
		}
		for r.frozen {
			r.thawed.Wait()
		}
		r.mu.Unlock()
		if lost || err != nil {
			return
		}
		if _, err := to.Write(data); err != nil {
			return
		}
	}
}

func (r *proxy) set(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	r.thawed.Broadcast()
}

func (r *proxy) freeze() { r.set(func() { r.frozen = true }) }
func (r *proxy) thaw()   { r.set(func() { r.frozen = false }) }

func (r *proxy) awaitFrozen(t *testing.T) {
	t.Helper()
	testkit.Until(t, "the proxy is frozen", func() (frozen bool) {
		r.set(func() { frozen = r.frozen })
		return frozen
	})
}
