//go:build cgo

package socket

import (
	"context"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// libzmq looks a host name up for one family of addresses, chosen before it connects.
// With IPv6 a name that has both, such as localhost, would miss the many brokers that
// listen on IPv4 alone. So IPv6 is for names that have nothing else, and we look them
// up too, to know which those are.
const (
	// firstLookup is how long a name's first lookup may hold up the loop.
	firstLookup   = 200 * time.Millisecond
	lookupTimeout = 10 * time.Second
	// lookupEvery spaces out the lookups of one name.
	lookupEvery = 2 * time.Second
)

// hosts is what a loop knows of the names that it connects to.
type hosts struct {
	byName map[string]*host
	lookup func(ctx context.Context, network, name string) ([]netip.Addr, error)
	// ctx ends the lookups with the loop.
	ctx    context.Context
	cancel context.CancelFunc
}

func newHosts() hosts {
	ctx, cancel := context.WithCancel(context.Background())
	return hosts{byName: map[string]*host{}, lookup: net.DefaultResolver.LookupNetIP, ctx: ctx, cancel: cancel}
}

type host struct {
	name            string
	known, ipv6Only bool
	looking         bool
	lookedAt        time.Time
	guessed         []*Socket // connected with IPv4 while nothing was known
}

func hostOf(endpoint string) (name string, isName bool) {
	address, isTCP := strings.CutPrefix(endpoint, "tcp://")
	name, _, _ = net.SplitHostPort(address)
	_, err := netip.ParseAddr(name)
	return name, isTCP && err != nil
}

// needsIPv6 reports whether s must connect to the host of this name with IPv6.
func (s *Socket) needsIPv6(name string) bool {
	l := s.loop
	h := l.hosts.byName[name]
	if h == nil {
		h = &host{name: name}
		l.hosts.byName[name] = h
		select {
		case addresses := <-l.lookUp(h):
			h.learn(addresses)
		case <-time.After(firstLookup):
		}
	} else if !h.looking && time.Since(h.lookedAt) > lookupEvery {
		l.lookUp(h)
	}
	if !h.known {
		h.guessed = append(slices.DeleteFunc(h.guessed, func(s *Socket) bool { return s.closed }), s)
	}
	return h.ipv6Only
}

func (h *host) learn(addresses []netip.Addr) {
	if len(addresses) > 0 {
		h.known, h.ipv6Only = true, !slices.ContainsFunc(addresses, func(a netip.Addr) bool { return a.Unmap().Is4() })
	}
}

// lookUp acts on its result on the loop, and also sends it on the channel.
func (l *Loop) lookUp(h *host) <-chan []netip.Addr {
	h.looking = true
	result := make(chan []netip.Addr, 1)
	go func() {
		ctx, cancel := context.WithTimeout(l.hosts.ctx, lookupTimeout)
		defer cancel()
		addresses, _ := l.hosts.lookup(ctx, "ip", h.name) // a failure shows as no connection
		result <- addresses
		l.Post(func() { l.lookedUp(h, addresses) })
	}()
	return result
}

func (l *Loop) lookedUp(h *host, addresses []netip.Addr) {
	h.learn(addresses)
	h.looking, h.lookedAt = false, time.Now()
	h.guessed = slices.DeleteFunc(h.guessed, func(s *Socket) bool { return s.closed })
	if !h.known {
		if len(h.guessed) > 0 {
			h.looking = true
			l.After(lookupEvery, func() { l.lookUp(h) })
		}
		return
	}
	guessed := h.guessed
	if h.guessed = nil; !h.ipv6Only {
		return
	}
	for _, s := range guessed {
		s.connectAgain()
	}
}

// connectAgain loses what was queued, so its owner hears of a disconnection.
func (s *Socket) connectAgain() {
	if s.closed {
		return
	}
	_ = s.z.Disconnect(s.endpoint) // fails only if nothing is left to end
	if err := s.Connect(s.endpoint); err != nil {
		s.loop.log.Warn("cannot connect with IPv6", "error", err)
	}
	if s.options.OnEvent != nil {
		s.options.OnEvent(Event{Kind: Disconnected, Endpoint: s.endpoint})
	}
}
