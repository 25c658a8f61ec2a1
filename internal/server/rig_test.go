package server_test

import (
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/testing/tsptest"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
)

func TestMain(m *testing.M) { bintest.Main(m) }

type tweak = func(*config.Settings)

// mainBrokers are the built-in broker, Titanic's own over a socket, and a stock one
// that follows 8/MMI. oddBrokers are stock ones that bend it.
var (
	mainBrokers = []string{"builtin", "ours", string(brokertest.Exact)}
	oddBrokers  = []string{string(brokertest.Sticky), string(brokertest.Idle), string(brokertest.NoMMI), string(brokertest.Silent)}
	allBrokers  = slices.Concat(mainBrokers, oddBrokers)
)

func onBrokers(t *testing.T, brokers []string, test func(*rig), tweaks ...tweak) {
	for _, name := range brokers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var outside []string
			if name == "ours" {
				outside = append(outside, servertest.StartBroker(t).Endpoint)
			} else if name != "builtin" {
				outside = append(outside, brokertest.StartStock(t, "", brokertest.Behaviour(name)).Endpoint)
			}
			test(newRig(t, append(slices.Clip(tweaks), joining(outside...))...))
		})
	}
}

func joining(brokers ...string) tweak { return func(s *config.Settings) { s.Brokers = brokers } }

func service(name string, settings config.Service) tweak {
	return func(s *config.Settings) { s.Services = map[string]config.Service{name: settings} }
}

// quickRetries keeps tests from waiting out the real back-off.
var quickRetries = service("s", config.Service{Backoff: 10 * time.Millisecond, MaxBackoff: 10 * time.Millisecond})

// rig is a server as a stock client and stock workers see it: frames only.
type rig struct {
	tsptest.Client
	server   *servertest.Server
	endpoint string

	mu   sync.Mutex
	runs [][]string
}

func newRig(t *testing.T, tweaks ...tweak) *rig {
	server := servertest.Start(t, tweaks...)
	r := rigAt(t, server.Endpoint)
	r.server = server
	return r
}

func rigAt(t *testing.T, endpoint string) *rig {
	client := mdptest.Connect(t, mdpclient.Config{}, endpoint)
	call := func(service string, body ...string) []string {
		t.Helper()
		reply, err := client.Call(testkit.Context(t), service, testkit.Frames(body...)...)
		testkit.Must(t, err)
		return testkit.Strings(reply)
	}
	return &rig{Client: tsptest.Client{T: t, Call: call}, endpoint: endpoint}
}

func (r *rig) ran() [][]string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.runs)
}

func (r *rig) awaitRuns(count int) {
	r.Helper()
	testkit.Until(r, strconv.Itoa(count)+" runs", func() bool { return len(r.ran()) >= count })
}

func (r *rig) wantRuns(count int) {
	r.Helper()
	testkit.Same(r, len(r.ran()), count)
}

// work answers a request. Nil is a crash: the connection closes with no reply.
type work func(body []string) []string

func echo(body []string) []string { return body }

// gated echoes each request once it can take a value from gate, or gate is closed.
func (r *rig) gated(gate <-chan struct{}) work {
	return func(body []string) []string {
		select {
		case <-gate:
		case <-r.Context().Done():
		}
		return body
	}
}

// workers starts stock workers, which are silent while busy and reconnect when they must.
func (r *rig) workers(service string, count int, do work) {
	var group sync.WaitGroup
	r.Cleanup(group.Wait)
	for range count {
		group.Go(func() {
			for r.Context().Err() == nil {
				r.serveUntilDisconnected(service, do)
			}
		})
	}
}

func (r *rig) serveUntilDisconnected(service string, do work) {
	peer := testkit.Dial(r, r.endpoint, socket.Options{Type: socket.Dealer})
	defer peer.Close()
	send := func(m mdp.Message) {
		// An error means that the test or the connection has ended.
		_ = peer.Do(func(s *socket.Socket) error { return s.Send(m.Frames()) })
	}
	send(mdp.Message{Kind: mdp.Ready, Service: service})
	for {
		select {
		case <-r.Context().Done():
			return
		case event := <-peer.Events:
			if event.Kind != socket.Connected {
				return
			}
		case received := <-peer.Messages:
			m, err := mdp.Parse(received.Frames)
			if err != nil || m.Kind == mdp.Disconnect {
				return
			}
			if m.Kind == mdp.Request {
				body := testkit.Strings(m.Body)
				r.mu.Lock()
				r.runs = append(r.runs, body)
				r.mu.Unlock()
				reply := do(body)
				if reply == nil {
					return
				}
				m.Kind, m.Body = mdp.Reply, testkit.Frames(reply...)
			}
			send(m)
		}
	}
}
