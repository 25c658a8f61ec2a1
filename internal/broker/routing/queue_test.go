package routing_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
)

func TestClientsTakeTurns(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	rig.Connect().Queue("s", "a1", "a2", "a3")
	rig.Connect().Queue("s", "b1")
	dispatcher := rig.Link()
	dispatcher.Send(1, "s", "l1")
	dispatcher.Send(2, "s", "l2")
	worker := rig.Worker("s")
	for _, body := range []string{"a1", "b1", "l1", "a2", "l2", "a3"} {
		worker.Echo(body)
	}
}

func TestAFloodCostsOnlyItsSender(t *testing.T) {
	for name, flood := range map[string]struct {
		config  broker.Config
		count   int
		request func(n int) (service, body string)
	}{
		"count":    {broker.Config{MaxQueued: 10}, 50, func(int) (string, string) { return "s", "x" }},
		"bytes":    {broker.Config{MaxQueuedBytes: 5000}, 50, func(int) (string, string) { return "s", strings.Repeat("x", 1000) }},
		"services": {broker.Config{}, 10_500, func(n int) (string, string) { return strconv.Itoa(n), "x" }},
	} {
		t.Run(name, func(t *testing.T) {
			rig := brokertest.Start(t, flood.config)
			early, flooder, late, dispatcher := rig.Connect(), rig.Connect(), rig.Connect(), rig.Link()
			for id := range link.RequestID(20) {
				dispatcher.Send(id, "jobs", "job")
			}
			early.Queue("s", "early")
			for n := range flood.count {
				flooder.Ask(flood.request(n))
			}
			flooder.Sync()
			late.Queue("new", "late")

			stats := rig.Stats()
			if stats.Drops["queue_full"] < 40 || len(stats.Services) > 10_001 || rig.Service("jobs").Queued != 20 {
				t.Errorf("%d drops, %d services, and %+v", stats.Drops["queue_full"], len(stats.Services), rig.Service("jobs"))
			}
			rig.Worker("s").Take("early")
			rig.Worker("new").Take("late")
		})
	}
}

func TestRequestsExpireOnlyWithoutWorkers(t *testing.T) {
	const expiry = 50 * time.Millisecond
	rig := brokertest.Start(t, broker.Config{Heartbeat: time.Hour, Expiry: expiry})
	worker, client, dispatcher := rig.Worker("slow"), rig.Connect(), rig.Link()
	dispatcher.Send(1, "jobs", "job")
	client.Queue("slow", "1", "2", "3")
	sent := time.Now()
	client.Ask("absent", "x")
	rig.AwaitDrops("expired", 1)
	if waited := time.Since(sent); waited < expiry {
		t.Errorf("expired after %v", waited)
	}
	testkit.Same(t, rig.Service("absent").Name, "")
	testkit.Same(t, rig.Service("jobs").Queued, 1)
	worker.Echo("1")
	worker.Take("2")
	worker.Close()
	rig.AwaitDrops("expired", 3)
}
