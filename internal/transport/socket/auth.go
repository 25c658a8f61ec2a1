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
// passes a key's rights on as the connection's User-Id, which a peer cannot
// override: libzmq keeps the first value of a property, and adds ZAP's first.
type authenticator struct {
	socket  *Socket
	domains map[string]*curve.Server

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
	s.loop.auth.domains[s.domain] = server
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
	l.auth = &authenticator{socket: socket, domains: map[string]*curve.Server{}}
	return nil
}

func (l *Loop) authenticate(m Message) {
	const route, version, request, domain, address, credentials = 0, 2, 3, 4, 5, 8
	f := m.Frames
	if len(f) < credentials {
		return
	}
	var rights curve.Rights
	if server := l.auth.domains[string(f[domain])]; server != nil && len(f) > credentials && len(f[credentials]) == len(curve.PublicKey{}) {
		key := curve.PublicKey(f[credentials])
		if rights = server.Rights(key); rights == 0 && l.auth.unknownKeys.Allow() {
			l.log.Warn("refused a key that is not allowed; list it to let it in", "key", key.String(), "from", string(f[address]))
		}
	}
	status := "200"
	if rights == 0 {
		status = "400"
	}
	// An error means that the peer has left meanwhile.
	_ = l.auth.socket.Send([][]byte{f[route], nil, f[version], f[request], []byte(status), nil, []byte(strconv.Itoa(int(rights))), nil})
}
