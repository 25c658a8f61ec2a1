//go:build cgo

package socket

import (
	"context"
	"errors"
	"net/netip"
	"testing"
	"time"
)

func TestIPv6IsForNamesThatHaveNothingElse(t *testing.T) {
	v4, v6 := netip.MustParseAddr("::ffff:127.0.0.1"), netip.IPv6Loopback()
	for name, c := range map[string]struct {
		addresses  []netip.Addr
		late, ipv6 bool
	}{
		"both":       {addresses: []netip.Addr{v6, v4}},
		"IPv6":       {addresses: []netip.Addr{v6}, ipv6: true},
		"IPv6, late": {addresses: []netip.Addr{v6}, ipv6: true, late: true},
	} {
		t.Run(name, func(t *testing.T) {
			loop, err := NewLoop(nil)
			if err != nil {
				t.Fatal(err)
			}
			defer loop.Close()
			ctx, stop := context.WithTimeout(t.Context(), 30*time.Second)
			defer stop()
			unknown := c.late
			loop.hosts.lookup = func(context.Context, string, string) ([]netip.Addr, error) {
				if unknown {
					unknown = false
					return nil, errors.New("no such host")
				}
				return c.addresses, nil
			}
			server, err := loop.Listen("tcp://127.0.0.1:*", Options{Type: Router})
			if err != nil {
				t.Fatal(err)
			}
			s, err := loop.Dial("tcp://localhost"+server.Endpoint()[len("tcp://127.0.0.1"):], Options{Type: Dealer})
			if err != nil {
				t.Fatal(err)
			}
			ipv6 := !c.ipv6
			loop.Every(time.Millisecond, func() {
				if h := loop.hosts.byName["localhost"]; h.known && !h.looking {
					ipv6, _ = s.z.GetIpv6()
					stop()
				}
			})
			if err := loop.Run(ctx); err != nil || ipv6 != c.ipv6 {
				t.Errorf("IPv6 is %v, with the error %v", ipv6, err)
			}
		})
	}
}

func TestAPlainSocketDoesNotLimitTheHandshake(t *testing.T) {
	loop, err := NewLoop(nil)
	if err != nil {
		t.Fatal(err)
	}
	defer loop.Close()
	s, err := loop.Open(Options{Type: Router})
	if err != nil {
		t.Fatal(err)
	}
	// With any limit, libzmq 4.3.4 cuts off a ZMTP 2.0 peer when it has passed.
	if limit, err := s.z.GetHandshakeIvl(); limit != 0 || err != nil {
		t.Errorf("the limit is %v, with the error %v", limit, err)
	}
}
