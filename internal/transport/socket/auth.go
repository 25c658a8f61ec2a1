//go:build cgo

package socket

import (
	"errors"
	"fmt"
	"strconv"

	zmq "github.com/pebbe/zmq4"

	"github.com/titanic/titanic/curve"
)

// authenticator answers libzmq's questions about new connections (27/ZAP). It
// passes the key on as the connection's User-Id, which a peer cannot
// override: libzmq keeps the first value of a property, and adds ZAP's first.
type authenticator struct {
	socket  *Socket
	domains map[string]*Socket

	unknownKeys, mismatches Throttle
}

const userID = "User-Id"

func (s *Socket) secure() error {
	client, server := s.options.Client, s.options.Server
	switch {
	case client == nil && server == nil:
		return nil
	case !zmq.HasCurve():
		return errors.New("this libzmq has no CurveZMQ; install one built with libsodium")
	case client != nil && client.Secret.IsZero(), server != nil && server.Secret.IsZero():
		return errors.New("CurveZMQ needs a secret key; make one with titanic keygen")
	case client != nil:
		return s.z.ClientAuthCurve(client.Server.String(), client.Secret.Public().String(), client.Secret.Reveal())
	}
	if err := s.loop.startAuthenticator(); err != nil {
		return fmt.Errorf("start the key check: %w", err)
	}
	s.loop.serial++
	s.domain = strconv.Itoa(s.loop.serial)
	s.loop.auth.domains[s.domain], s.peerKeys = s, map[int][]string{}
	s.allow(server)
	return s.z.ServerAuthCurve(s.domain, server.Secret.Reveal())
}

func (l *Loop) startAuthenticator() error {
	if l.auth != nil {
		return nil
	}
	socket, err := l.Open(Options{Type: Router, OnMessage: l.authenticate})
	if err != nil {
		return err
	}
	if err := socket.z.Bind("inproc://zeromq.zap.01"); err != nil {
		socket.Close()
		return err
	}
	l.auth = &authenticator{socket: socket, domains: map[string]*Socket{}}
	return nil
}

func (l *Loop) authenticate(m Message) {
	const route, version, request, domain, address, credentials = 0, 2, 3, 4, 5, 8
	f := m.Frames
	if len(f) < credentials {
		return
	}
	var key string
	status := "400"
	if s := l.auth.domains[string(f[domain])]; s != nil && len(f) > credentials && len(f[credentials]) == len(curve.PublicKey{}) {
		if key = curve.PublicKey(f[credentials]).String(); s.rights[key] != 0 {
			status = "200"
		} else if l.auth.unknownKeys.Allow() {
			l.log.Warn("refused a key that is not allowed; list it to let it in", "key", key, "from", string(f[address]))
		}
	}
	// An error means that the peer has left meanwhile.
	_ = l.auth.socket.Send([][]byte{f[route], nil, f[version], f[request], []byte(status), nil, []byte(key), nil})
}
