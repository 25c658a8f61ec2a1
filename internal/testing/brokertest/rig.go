// Package brokertest runs brokers for tests: Titanic's own, with hand-driven
// peers, and one that behaves like those in the ZeroMQ Guide.
package brokertest

import (
	"cmp"
	"io"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Quiet has no heartbeats in a test's time, so nothing is found out by them.
var Quiet = broker.Config{Heartbeat: time.Hour}

// Rig is a running broker.
type Rig struct {
	Endpoint string
	Broker   *broker.Broker
	// Stop ends the broker as its death would, without a word to anyone.
	Stop func()

	t    testing.TB
	loop *socket.Loop
	log  testkit.Buffer
}

// Extension is attached to a broker before it serves.
type Extension func(*routing.Router) error

// Start runs a broker until the test ends.
func Start(t testing.TB, config broker.Config, extensions ...Extension) *Rig {
	t.Helper()
	r := &Rig{t: t}
	config.Endpoint = cmp.Or(config.Endpoint, testkit.AnyPort)
	config.Log = cmp.Or(config.Log, slog.New(slog.NewTextHandler(io.MultiWriter(&r.log, t.Output()), nil)))
	r.loop, r.Stop = testkit.Loop(t, func(loop *socket.Loop) {
		var err error
		r.Broker, err = broker.New(loop, config)
		testkit.Must(t, err)
		r.Endpoint = r.Broker.Endpoint()
		for _, extension := range extensions {
			testkit.Must(t, extension(r.Broker.Router))
		}
	})
	return r
}

// Do runs f on the broker's loop.
func (r *Rig) Do(f func()) {
	r.t.Helper()
	testkit.Must(r.t, r.loop.Do(r.t.Context(), f))
}

// Try attaches an extension to the running broker.
func (r *Rig) Try(extension Extension) (err error) {
	r.t.Helper()
	r.Do(func() { err = extension(r.Broker.Router) })
	return err
}

// Stats takes a snapshot.
func (r *Rig) Stats() (stats routing.Stats) {
	r.t.Helper()
	r.Do(func() { stats = r.Broker.Stats() })
	return stats
}

// Service is one service's part of Stats, or zero.
func (r *Rig) Service(name string) routing.ServiceStats {
	r.t.Helper()
	for _, service := range r.Stats().Services {
		if service.Name == name {
			return service
		}
	}
	return routing.ServiceStats{}
}

// Serve answers a service in process.
func (r *Rig) Serve(name string, handler link.Handler) {
	r.Do(func() { r.Broker.Serve(link.Service{Name: name, Handler: handler}) })
}

// Await waits for a condition, which it checks on the broker's loop.
func (r *Rig) Await(what string, condition func() bool) {
	r.t.Helper()
	testkit.Until(r.t, what, func() (reached bool) {
		r.Do(func() { reached = condition() })
		return reached
	})
}

// AwaitWorkers waits until a service has n workers, counting those of peers.
func (r *Rig) AwaitWorkers(service string, n int) {
	r.t.Helper()
	r.Await("the number of workers of "+service, func() bool { return r.Broker.Workers(service) == n })
}

// AwaitQueued waits until a service has n requests queued.
func (r *Rig) AwaitQueued(service string, n int) {
	r.t.Helper()
	testkit.Until(r.t, "the length of the queue of "+service, func() bool { return r.Service(service).Queued == n })
}

// AwaitDrops waits until at least n messages have been dropped for a cause.
func (r *Rig) AwaitDrops(cause string, n uint64) {
	r.t.Helper()
	testkit.Until(r.t, "drops for "+cause, func() bool { return r.Stats().Drops[cause] >= n })
}

// AwaitLog waits until the broker has logged text.
func (r *Rig) AwaitLog(text string) {
	r.t.Helper()
	testkit.Until(r.t, "the log says "+text, func() bool { return strings.Contains(r.log.String(), text) })
}
