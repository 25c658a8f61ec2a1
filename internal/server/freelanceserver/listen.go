package freelanceserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"

	"github.com/titanic/titanic/internal/transport/socket"
)

const maxIdentity = 255

// listen binds a socket whose identity is its public endpoint. An identity must
// be set before binding, so a port that is left open is chosen here.
func listen(loop *socket.Loop, config Config, options socket.Options) (*socket.Socket, error) {
	if err := socket.CheckEndpoint(config.Endpoint); err != nil {
		return nil, err
	}
	if config.Identity != "" && (socket.CheckEndpoint(config.Identity) != nil || len(config.Identity) > maxIdentity) {
		return nil, fmt.Errorf("the identity %.300q is not an endpoint; write the tcp://HOST:PORT that clients connect to", config.Identity)
	}
	address, isTCP := strings.CutPrefix(config.Endpoint, "tcp://")
	if !isTCP {
		options.Identity = cmp.Or(config.Identity, config.Endpoint)
		return loop.Listen(config.Endpoint, options)
	}
	host, port, _ := net.SplitHostPort(address) // checked above
	anyPort := port == "*" || port == "0"
	for tries := 1; ; tries++ {
		if anyPort {
			var err error
			if port, err = freePort(); err != nil {
				return nil, err
			}
		}
		options.Identity = cmp.Or(config.Identity, "tcp://"+net.JoinHostPort(publicHost(host), port))
		s, err := loop.Listen("tcp://"+net.JoinHostPort(host, port), options)
		if anyPort && tries < 10 && errors.Is(err, syscall.EADDRINUSE) {
			continue
		}
		if err == nil && publicHost(host) != host && config.Identity == "" {
			config.Log.Warn("Freelance clients with a ROUTER socket must address this server by its identity; set --freelance-identity to the endpoint that they connect to",
				"identity", options.Identity)
		}
		return s, err
	}
}

// publicHost gives a wildcard the one address that is sure to reach it.
func publicHost(host string) string {
	switch host {
	case "*", "0.0.0.0":
		return "127.0.0.1"
	case "::":
		return "::1"
	}
	return host
}

func freePort() (string, error) {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		return "", fmt.Errorf("find a free port: %w", err)
	}
	return strconv.Itoa(listener.Addr().(*net.TCPAddr).Port), listener.Close()
}
