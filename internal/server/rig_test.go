package server_test

import (
	"encoding/json"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
)

func TestMain(m *testing.M) { bintest.Main(m) }

type tweak = func(*config.Settings)

// path starts the broker that a server is to join, and returns its endpoint.
// The built-in path has none.
type path func(t *testing.T) string

func stock(manner brokertest.Behaviour) path {
	return func(t *testing.T) string { return brokertest.StartStock(t, "", manner).Endpoint }
}

var (
	mainPaths = map[string]path{
		"builtin": nil,
		"ours":    func(t *testing.T) string { return servertest.StartBroker(t).Endpoint },
		"stock":   stock(brokertest.Exact),
	}
	oddPaths = map[string]path{
		"sticky": stock(brokertest.Sticky), "idle": stock(brokertest.Idle),
		"501": stock(brokertest.NoMMI), "silent": stock(brokertest.Silent),
	}
)

func onPaths(t *testing.T, paths map[string]path, test func(*rig), tweaks ...tweak) {
	for name, startBroker := range paths {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			all := tweaks
			if startBroker != nil {
				all = append(slices.Clip(tweaks), joining(startBroker(t)))
			}
			test(newRig(t, all...))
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
	*testing.T
	server   *servertest.Server
	endpoint string
	client   *mdpclient.Client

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
	client, err := mdpclient.New(mdpclient.Config{
		Brokers: []string{endpoint}, Timeout: testkit.Patience, ConnectTimeout: testkit.Patience,
	})
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, client.Close()) })
	return &rig{T: t, endpoint: endpoint, client: client}
}

func (r *rig) call(service string, body ...string) []string {
	r.Helper()
	reply, err := r.client.Call(testkit.Context(r), service, testkit.Frames(body...)...)
	testkit.Must(r, err)
	return testkit.Strings(reply)
}

func (r *rig) want(got []string, want ...string) {
	r.Helper()
	if !slices.Equal(got, want) {
		r.Fatalf("got %.100q, want %.100q", got, want)
	}
}

// wantRefusal returns the refusal's text.
func (r *rig) wantRefusal(got []string, status string, code wire.Code) string {
	r.Helper()
	if len(got) != 3 || got[0] != status || got[1] != string(code) || got[2] == "" {
		r.Fatalf("got %.100q, want %s %s and a text", got, status, code)
	}
	return got[2]
}

func (r *rig) accepted(reply []string) string {
	r.Helper()
	if len(reply) != 2 || reply[0] != "200" {
		r.Fatalf("the job was not accepted: %.100q", reply)
	}
	return reply[1]
}

func (r *rig) request(service string, body ...string) string {
	r.Helper()
	return r.accepted(r.call(wire.ServiceRequest, append([]string{service}, body...)...))
}

// submit stores a job for the service "s".
func (r *rig) submit(options string, body ...string) string {
	r.Helper()
	return r.accepted(r.call(wire.ServiceSubmit, append([]string{options, "s"}, body...)...))
}

func numbers(count int) (texts []string) {
	for n := range count {
		texts = append(texts, strconv.Itoa(n))
	}
	return texts
}

// batch stores jobs whose bodies are the numbers up to count.
func (r *rig) batch(service string, count int) []string {
	r.Helper()
	reply := r.call(wire.ServiceBatch, append([]string{"", service}, numbers(count)...)...)
	if len(reply) != count+1 || reply[0] != "200" {
		r.Fatalf("the batch was not accepted: %.100q", reply)
	}
	return reply[1:]
}

func (r *rig) outcome(id string) (reply []string) {
	r.Helper()
	testkit.Until(r, "the job's outcome", func() bool {
		reply = r.call(wire.ServiceWait, id, "1000")
		return reply[0] != "300"
	})
	return reply
}

// collect checks the replies to a batch that was echoed.
func (r *rig) collect(ids []string) {
	r.Helper()
	for n, id := range ids {
		r.want(r.outcome(id), "200", strconv.Itoa(n))
	}
}

func (r *rig) status(id string) (status wire.Status) {
	r.Helper()
	reply := r.call(wire.ServiceStatus, id)
	if len(reply) != 2 || reply[0] != "200" {
		r.Fatalf("titanic.status said %q", reply)
	}
	testkit.Must(r, json.Unmarshal([]byte(reply[1]), &status))
	return status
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
	if runs := len(r.ran()); runs != count {
		r.Fatalf("workers got %d requests, want %d", runs, count)
	}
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
				r.converse(service, do)
			}
		})
	}
}

func (r *rig) converse(service string, do work) {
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
