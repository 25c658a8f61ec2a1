package broker_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokerrig"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
)

func TestClientsTakeTurns(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	for _, bodies := range [][]string{{"a1", "a2", "a3"}, {"b1"}} {
		client := rig.Connect()
		for _, body := range bodies {
			client.Ask("s", body)
		}
		client.Sync()
	}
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
			rig := brokerrig.Start(t, flood.config)
			early, flooder, late, dispatcher := rig.Connect(), rig.Connect(), rig.Connect(), rig.Link()
			for id := range link.RequestID(20) {
				dispatcher.Send(id, "jobs", "job")
			}
			early.Ask("s", "early")
			early.Sync()
			for n := range flood.count {
				flooder.Ask(flood.request(n))
			}
			flooder.Sync()
			late.Ask("new", "late")
			late.Sync()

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
	rig := brokerrig.Start(t, broker.Config{Heartbeat: time.Hour, Expiry: expiry})
	worker, client, dispatcher := rig.Worker("slow"), rig.Connect(), rig.Link()
	dispatcher.Send(1, "jobs", "job")
	client.Ask("slow", "1")
	client.Ask("slow", "2")
	client.Ask("slow", "3")
	sent := time.Now()
	client.Ask("absent", "x")
	rig.AwaitDrops("expired", 1)
	if waited := time.Since(sent); waited < expiry {
		t.Errorf("expired after %v", waited)
	}
	if rig.Service("absent").Name != "" || rig.Service("jobs").Queued != 1 {
		t.Errorf("services are %+v", rig.Stats().Services)
	}
	worker.Echo("1")
	worker.Take("2")
	worker.Close()
	rig.AwaitDrops("expired", 3)
}

// slowClient asks for count replies, more than any buffer holds, and reads none of them.
func slowClient(t *testing.T, config broker.Config, count int) (*brokerrig.Rig, brokerrig.Peer, string) {
	t.Helper()
	rig, padding, served := brokerrig.Start(t, config), strings.Repeat("x", 16<<10), 0
	rig.Do(func() {
		rig.Broker.Serve(link.Service{Name: "big", Handler: func(body [][]byte, reply func([][]byte)) {
			served++
			reply(append(body, []byte(padding)))
		}})
	})
	client := rig.ConnectWith(socket.Options{ReceiveQueue: 1})
	pause(t, client, true)
	for n := range count {
		client.Ask("big", strconv.Itoa(n))
	}
	testkit.Until(t, "all are served", func() (all bool) {
		rig.Do(func() { all = served == count })
		return all
	})
	return rig, client, padding
}

func pause(t *testing.T, p brokerrig.Peer, paused bool) {
	t.Helper()
	testkit.Must(t, p.Do(func(s *socket.Socket) error { s.Pause(paused); return nil }))
}

func TestRepliesWaitForASlowClient(t *testing.T) {
	const count = 4000
	rig, client, padding := slowClient(t, quiet, count)
	rig.Connect().Sync()
	pause(t, client, false)
	for n := range count {
		client.WantReply("big", strconv.Itoa(n), padding)
	}
}

func TestHeldRepliesAreBounded(t *testing.T) {
	const count = 4000
	rig, client, _ := slowClient(t, broker.Config{MaxQueued: 100}, count)
	rig.AwaitLog("its client is not reading")
	dropped := rig.Stats().Drops["client_slow"]
	pause(t, client, false)
	for range count - dropped {
		client.Next()
	}
	client.Sync()
}

func TestRepliesHeldForAClientThatLeavesAreCounted(t *testing.T) {
	rig, client, _ := slowClient(t, quiet, 4000)
	client.Close()
	rig.AwaitDrops("client_gone", 1)
	rig.AwaitLog("its client has gone")
}
