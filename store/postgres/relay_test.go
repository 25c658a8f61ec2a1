package postgres

import (
	"bytes"
	"net"
	"strings"
	"sync"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// relay stands between one server and the shared cluster. While it is frozen,
// the database sees what it would of a server stopped by SIGSTOP: open
// connections on which nothing moves.
type relay struct {
	url string

	mu      sync.Mutex
	thawed  *sync.Cond
	frozen  bool
	trap    func(sent []byte) (freezeAt int) // how much of it gets through, or -1
	swallow []byte                           // an answer with this in it is lost with its connection
}

func newRelay(t *testing.T, url string) *relay {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	r := &relay{url: strings.Replace(url, shared.Address, listener.Addr().String(), 1)}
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

// start opens a server behind the relay, and thaws it before it is closed.
func (r *relay) start(t *testing.T, timing timing) server {
	s := start(t, r.url, timing)
	t.Cleanup(r.thaw)
	return s
}

func (r *relay) pump(from, to net.Conn, toDatabase bool) {
	defer func() { _, _ = from.Close(), to.Close() }()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		data := buffer[:n]
		r.mu.Lock()
		if toDatabase && r.trap != nil {
			if at := r.trap(data); at >= 0 {
				_, _ = to.Write(data[:at])
				data, r.trap, r.frozen = data[at:], nil, true
			}
		}
		lost := !toDatabase && r.swallow != nil && bytes.Contains(data, r.swallow)
		if lost {
			r.swallow = nil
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

func (r *relay) set(change func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	change()
	r.thawed.Broadcast()
}

func (r *relay) freeze() { r.set(func() { r.frozen = true }) }
func (r *relay) thaw()   { r.set(func() { r.frozen = false }) }

func (r *relay) awaitFrozen(t *testing.T) {
	t.Helper()
	testkit.Until(t, "the trap is sprung", func() (frozen bool) {
		r.set(func() { frozen = r.frozen })
		return frozen
	})
}
