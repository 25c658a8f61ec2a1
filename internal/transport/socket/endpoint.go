//go:build cgo

package socket

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// CheckEndpoint says why endpoint is not a tcp:// or ipc:// address, or returns nil.
func CheckEndpoint(endpoint string) error {
	if path, ok := strings.CutPrefix(endpoint, "ipc://"); ok && path != "" {
		return nil
	}
	if address, ok := strings.CutPrefix(endpoint, "tcp://"); ok {
		host, port, err := net.SplitHostPort(address)
		if _, notPort := strconv.ParseUint(port, 10, 16); err == nil && host != "" && (notPort == nil || port == "*") {
			return nil
		}
	}
	return fmt.Errorf("%q is not an endpoint; write tcp://HOST:PORT or ipc://PATH", endpoint)
}

// IsLoopback reports whether only this machine can reach endpoint.
func IsLoopback(endpoint string) bool {
	if strings.HasPrefix(endpoint, "ipc://") {
		return true
	}
	host, _, _ := net.SplitHostPort(strings.TrimPrefix(endpoint, "tcp://"))
	address, err := netip.ParseAddr(host)
	return host == "localhost" || host == "lo" || host == "lo0" || err == nil && address.IsLoopback()
}

// Bind listens on endpoint. With port 0 or *, Endpoint tells the port chosen.
// Binding beyond loopback without CurveZMQ logs a warning.
func (s *Socket) Bind(endpoint string) error {
	if err := s.prepare(endpoint); err != nil {
		return err
	}
	if err := s.startMonitor(); err != nil {
		return err
	}
	if err := s.keepSpare(); err != nil {
		return fmt.Errorf("cannot listen on %s: %w", endpoint, explainShortage(err))
	}
	if err := checkPathIsFree(endpoint); err != nil {
		return fmt.Errorf("cannot listen on %s: %w", endpoint, err)
	}
	// libzmq resolves no names when it binds.
	switch err := s.z.Bind(strings.Replace(endpoint, "tcp://localhost:", "tcp://127.0.0.1:", 1)); {
	case isErrno(err, syscall.EADDRINUSE):
		return fmt.Errorf("cannot listen on %s: %w; stop what uses it, or choose another port", endpoint, syscall.EADDRINUSE)
	case isErrno(err, syscall.ENODEV), isErrno(err, syscall.EADDRNOTAVAIL):
		return fmt.Errorf("cannot listen on %s: give an IP address or interface of this machine, or * for all", endpoint)
	case err != nil:
		return fmt.Errorf("cannot listen on %s: %w", endpoint, explainShortage(err))
	}
	if s.options.Server == nil && !IsLoopback(endpoint) {
		s.loop.log.Warn("listening beyond loopback without CurveZMQ: anyone who reaches this port has every right; see titanic keygen --help",
			"endpoint", endpoint)
	}
	var err error
	s.endpoint, err = s.z.GetLastEndpoint()
	return err
}

// checkPathIsFree runs before binding to ipc://, where libzmq deletes whatever
// has the path. Only a socket that nobody listens on may go.
func checkPathIsFree(endpoint string) error {
	path, isIPC := strings.CutPrefix(endpoint, "ipc://")
	if !isIPC {
		return nil
	}
	info, err := os.Lstat(path)
	if err != nil {
		return nil //nolint:nilerr // Binding says what is wrong with the path, if anything.
	}
	if info.Mode().Type() != os.ModeSocket {
		return errors.New("a file that is not a socket is in the way; choose another path")
	}
	conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(context.Background(), "unix", path)
	switch {
	case errors.Is(err, syscall.ECONNREFUSED), errors.Is(err, os.ErrNotExist):
		return nil
	case err != nil:
		return fmt.Errorf("%w; remove the socket if nothing uses it, or choose another path", err)
	}
	_ = conn.Close()
	return fmt.Errorf("%w; stop what uses it, or choose another path", syscall.EADDRINUSE)
}

// Connect starts connecting to endpoint, and reconnects whenever that is needed.
func (s *Socket) Connect(endpoint string) error {
	if err := s.prepare(endpoint); err != nil {
		return err
	}
	if name, isName := hostOf(endpoint); isName {
		if err := s.z.SetIpv6(s.needsIPv6(name)); err != nil {
			return err
		}
	}
	if err := s.z.Connect(endpoint); err != nil {
		return fmt.Errorf("cannot connect to %s: %w; write tcp://HOST:PORT", endpoint, err)
	}
	s.endpoint = endpoint
	return nil
}

// Dial opens a socket and connects it to endpoint.
func (l *Loop) Dial(endpoint string, options Options) (*Socket, error) {
	return l.openAt(endpoint, options, (*Socket).Connect)
}

// Listen opens a socket and binds it to endpoint.
func (l *Loop) Listen(endpoint string, options Options) (*Socket, error) {
	return l.openAt(endpoint, options, (*Socket).Bind)
}

func (l *Loop) openAt(endpoint string, options Options, attach func(*Socket, string) error) (*Socket, error) {
	s, err := l.Open(options)
	if err != nil {
		return nil, err
	}
	if err := attach(s, endpoint); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Endpoint is the address last bound or connected to.
func (s *Socket) Endpoint() string { return s.endpoint }

func (s *Socket) prepare(endpoint string) error {
	if err := CheckEndpoint(endpoint); err != nil {
		return err
	}
	s.markReady()
	return s.z.SetIpv6(strings.HasPrefix(endpoint, "tcp://["))
}
