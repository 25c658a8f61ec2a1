// Package freelanceserver serves the titanic.* services over the Freelance
// Protocol (10/FLP), with no broker in between.
package freelanceserver

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/client/freelance"
	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/outbox"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// MaxWaiters is how many titanic.wait requests the server holds at once.
const MaxWaiters = 1 << 16

const (
	// peerQueue is what libzmq holds for each client, each way. It counts
	// messages, whatever their size, so it is kept short.
	peerQueue = 128
	// linger lets the last replies leave when the server stops.
	linger = 500 * time.Millisecond
)

// Config describes a Server.
type Config struct {
	Endpoint string
	// Identity is the endpoint that ROUTER clients connect to. The default is
	// Endpoint, with the loopback address in place of a wildcard.
	Identity string
	MaxSize  int64 // of a job
	// MaxReplySize is that of a reply, which titanic.work may bring.
	MaxReplySize int64
	Curve        *curve.Server
	Log          *slog.Logger
}

// Server lives on its loop, where all its methods are called.
type Server struct {
	config   Config
	socket   *socket.Socket
	services map[string]link.Service
	draining bool

	outbox   *outbox.Outbox[answer]
	maxHeld  int64
	warnings socket.Throttle

	// While working is spent, requests stay unread. Waits and calls for work, which
	// may wait too, have budgets of their own, so that they never hold up the rest.
	working, waiting, leasing budget
}

// budget bounds the requests that handlers hold.
type budget struct {
	count, maxCount int
	bytes, maxBytes int64
}

func (b *budget) spent() bool { return b.count >= b.maxCount || b.bytes >= b.maxBytes }

// Start binds the socket, which the loop closes when it ends.
func Start(loop *socket.Loop, config Config, services []link.Service) (*Server, error) {
	s := &Server{
		config: config, services: map[string]link.Service{}, maxHeld: maxHeldBytes,
		working: budget{maxCount: 4096, maxBytes: 64 << 20},
		waiting: budget{maxCount: MaxWaiters, maxBytes: 16 << 20},
		leasing: budget{maxCount: MaxWaiters, maxBytes: 256 << 20},
	}
	for _, service := range services {
		s.services[service.Name] = service
	}
	var err error
	s.socket, err = listen(loop, config, socket.Options{
		Type: socket.Router, Server: config.Curve, OnMessage: s.onMessage,
		MaxSize:   max(socket.Headroom(config.MaxSize), wire.MaxJSONSize(config.MaxReplySize)),
		SendQueue: peerQueue, ReceiveQueue: peerQueue, Linger: linger,
	})
	if err != nil {
		return nil, fmt.Errorf("serve Freelance: %w", err)
	}
	s.outbox = outbox.New(loop, s.transmit, cost)
	return s, nil
}

// Endpoint is where the server listens.
func (s *Server) Endpoint() string { return s.socket.Endpoint() }

// Drain turns further requests but titanic.work away, so that their clients go elsewhere.
// Replies still go out, and pings are answered for those who await them.
func (s *Server) Drain() { s.draining = true }

func (s *Server) onMessage(m socket.Message) {
	r := parse(m.Frames, func(service []byte) bool { return s.services[string(service)].Handler != nil })
	if r.ping {
		s.reply(r, [][]byte{[]byte(freelance.Pong)})
		return
	}
	if refusal := s.check(r, m); refusal != nil {
		s.reply(r, refusal.Frames())
		return
	}
	b := &s.working
	if r.service == wire.ServiceWork {
		b = &s.leasing
	} else if r.service == wire.ServiceWait && len(r.body) == 2 {
		if s.waiting.spent() {
			r.body[1] = []byte("0")
		} else {
			b = &s.waiting
		}
	}
	size := mdp.Size(m.Frames)
	s.charge(b, 1, size)
	s.services[r.service].Handler(r.body, func(reply [][]byte) {
		s.charge(b, -1, -size)
		s.reply(r, reply)
	})
}

func (s *Server) charge(b *budget, count int, bytes int64) {
	b.count += count
	b.bytes += bytes
	s.socket.Pause(s.working.spent())
}

func (s *Server) check(r request, m socket.Message) *wire.Error {
	work, allowed := r.service == wire.ServiceWork, m.Rights&link.RightToCall(r.service) != 0
	switch {
	case work && !allowed:
		return admission.Invalid("this key may not work; list it among the server's worker keys")
	case !allowed:
		return admission.Invalid("this key may not send requests; list it among the server's client keys")
	case work && m.Truncated:
		return &wire.Error{Code: wire.CodeTooLarge, Text: "the call is too large; send fewer outcomes at a time, or raise the server's --max-reply-size"}
	case m.Truncated:
		return &wire.Error{Code: wire.CodeTooLarge, Text: fmt.Sprintf(
			"the request is over the limit of %d bytes or %d frames; send less, or raise the server's --max-size", s.config.MaxSize, wire.MaxFrames)}
	case s.services[r.service].Handler == nil:
		return admission.Invalid(fmt.Sprintf("there is no service %.64q here; send a control frame, then one of %s, then its frames",
			r.service, strings.Join(slices.Sorted(maps.Keys(s.services)), ", ")))
	case work && s.leasing.spent():
		return &wire.Error{Code: wire.CodeFull, Text: "too many calls for work are under way, and this one has done nothing; send it again"}
	case s.draining && !work: // workers' last outcomes still count
		return &wire.Error{Code: wire.CodeStorage, Text: "the server is stopping and has done nothing; try another, or try again"}
	}
	return nil
}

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
