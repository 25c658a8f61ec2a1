package testkit

import (
	"context"
	"net"
	"sync"
	"testing"
)

// Proxy listens on loopback until the test ends, and connects each caller to a
// TCP address. It calls forward for each direction; outbound is the caller's.
func Proxy(t testing.TB, to string, forward func(from, to net.Conn, outbound bool)) (address string) {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	Must(t, err)
	Background(t, func(ctx context.Context) error {
		var running sync.WaitGroup
		defer running.Wait()
		context.AfterFunc(ctx, func() { _ = listener.Close() })
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := new(net.Dialer).DialContext(ctx, "tcp", to)
			if err != nil {
				_ = near.Close()
				continue
			}
			context.AfterFunc(ctx, func() { _, _ = near.Close(), far.Close() })
			running.Go(func() { forward(near, far, true) })
			running.Go(func() { forward(far, near, false) })
		}
		return nil
	})
	return listener.Addr().String()
}
