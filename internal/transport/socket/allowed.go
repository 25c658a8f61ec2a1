//go:build cgo

package socket

import (
	"slices"

	"github.com/titanic/titanic/curve"
)

// libzmq checks a key once, when it connects, and cannot close one connection. So
// that a key can lose its rights, they are looked up for each message, and its
// connections are ended through their descriptors.

// SetAllowedKeys replaces the allowed keys of every secured socket that listens. keys
// has the secret that they were opened with. It ends the connections of each key that
// loses a right, and then also those that have not shown their key yet, which return.
func (l *Loop) SetAllowedKeys(keys *curve.Server) {
	if l.auth == nil {
		return
	}
	for _, s := range l.auth.domains {
		before, reduced := s.rights, map[string]bool{}
		s.allow(keys)
		for key, rights := range before {
			if rights&^s.rights[key] != 0 {
				reduced[key] = true
			}
		}
		if len(reduced) == 0 {
			continue
		}
		s.deliverEvents()
		for fd, shown := range s.peerKeys {
			if shown == nil || slices.ContainsFunc(shown, func(key string) bool { return reduced[key] }) {
				s.hangUp(fd)
			}
		}
	}
}

func (s *Socket) allow(keys *curve.Server) {
	s.rights = map[string]curve.Rights{}
	grant := func(rights curve.Rights, to ...curve.PublicKey) {
		for _, key := range to {
			if s.options.Needs == 0 || rights&s.options.Needs != 0 {
				s.rights[key.String()] |= rights
			}
		}
	}
	grant(curve.Call, keys.Clients...)
	grant(curve.Work, keys.Workers...)
	grant(curve.AllRights, keys.Operators...)
	grant(curve.AllRights, keys.Secret.Public())
}

// stillAllows notes which key a message's connection has, and reports whether that has any
// right. A message may be read after its descriptor was reused, so one can have several keys.
func (s *Socket) stillAllows(m *Message) bool {
	if !slices.Contains(s.peerKeys[m.Connection], m.key) {
		s.deliverEvents()
		if shown, open := s.peerKeys[m.Connection]; open {
			if s.peerKeys[m.Connection] = append(shown, m.key); m.Rights == 0 {
				s.hangUp(m.Connection)
			}
		}
	}
	return m.Rights != 0
}
