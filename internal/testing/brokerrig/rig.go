// Package brokerrig runs a broker among hand-driven peers, for the tests of
// the broker and its extensions.
package brokerrig

import (
	"cmp"
	"io"
	"log/slog"
	"strings"
	"sync"
	"testing"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

// AnyPort is a loopback endpoint whose port the system chooses.
const AnyPort = "tcp://127.0.0.1:*"

// Rig is a running broker.
type Rig struct {
	Endpoint string
	Broker   *broker.Broker
	// Stop ends the broker as its death would, without a word to anyone.
	Stop func()

	t    testing.TB
	loop *socket.Loop
	log  logBuffer
}

// Extension is attached to a broker before it serves.
type Extension func(*socket.Loop, *broker.Broker) error

// Start runs a broker until the test ends.
func Start(t testing.TB, config broker.Config, extensions ...Extension) *Rig {
	t.Helper()
	r := &Rig{t: t}
	config.Endpoint = cmp.Or(config.Endpoint, AnyPort)
	config.Log = cmp.Or(config.Log, slog.New(slog.NewTextHandler(io.MultiWriter(&r.log, t.Output()), nil)))
	r.loop, r.Stop = testkit.Loop(t, func(loop *socket.Loop) {
		var err error
		r.Broker, err = broker.New(loop, config)
		testkit.Must(t, err)
		r.Endpoint = r.Broker.Endpoint()
		for _, extension := range extensions {
			testkit.Must(t, extension(loop, r.Broker))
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
	r.Do(func() { err = extension(r.loop, r.Broker) })
	return err
}

// Stats takes a snapshot.
func (r *Rig) Stats() (stats broker.Stats) {
	r.t.Helper()
	r.Do(func() { stats = r.Broker.Stats() })
	return stats
}

// Service is one service's part of Stats, or zero.
func (r *Rig) Service(name string) broker.ServiceStats {
	r.t.Helper()
	for _, service := range r.Stats().Services {
		if service.Name == name {
			return service
		}
	}
	return broker.ServiceStats{}
}

// AwaitWorkers waits until a service has n workers, counting those of peers.
func (r *Rig) AwaitWorkers(service string, n int) {
	r.t.Helper()
	testkit.Until(r.t, "the number of workers of "+service, func() (reached bool) {
		r.Do(func() { reached = r.Broker.Router().Workers(service) == n })
		return reached
	})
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
	testkit.Until(r.t, "the log says "+text, func() bool {
		r.log.Lock()
		defer r.log.Unlock()
		return strings.Contains(r.log.text.String(), text)
	})
}

type logBuffer struct {
	sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.Lock()
	defer b.Unlock()
	return b.text.Write(p)
}
