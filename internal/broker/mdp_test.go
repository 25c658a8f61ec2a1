package broker_test

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokerrig"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

// quiet has no heartbeats in a test's time, so nothing is found out by them.
var quiet = broker.Config{Heartbeat: time.Hour}

func TestFramesAreOpaque(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	worker, client := rig.Worker("echo"), rig.ConnectWith(socket.Options{Identity: "alice"})
	body := []string{"", "a", "", "\x00\xff", ""}
	client.Ask("echo", body...)
	if address := worker.Take(body...); address != "alice" {
		t.Errorf("the worker saw the address %q", address)
	}
	worker.Answer("alice", body...)
	client.WantReply("echo", body...)

	client.Ask("echo", "x")
	worker.Answer(worker.Take("x"))
	client.WantReply("echo")
}

func TestManagement(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	client := rig.Connect()
	check := func(service, subject string, want ...string) {
		t.Helper()
		client.Ask(service, subject)
		client.WantReply(service, want...)
	}
	client.Ask("s", "queued")
	check("mmi.service", "s", "404")
	check("mmi.workers", "s", "200", "0")
	check("mmi.broker", "", "200", "active")
	check("mmi.other", "s", "501")
	check("mmi.peer", "hello", "501")
	rig.Worker("s").Take("queued")
	check("mmi.service", "s", "200")
	rig.Worker("s")
	check("mmi.workers", "s", "200", "2")
	if got, want := rig.Service("s"), (broker.ServiceStats{Name: "s", Workers: 2, Busy: 1}); got != want {
		t.Errorf("stats are %+v, want %+v", got, want)
	}
}

func TestLeastRecentlyUsedWorkerIsNext(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	a, b, c, client := rig.Worker("s"), rig.Worker("s"), rig.Worker("s"), rig.Connect()
	client.Ask("s", "1")
	client.Ask("s", "2")
	first := a.Take("1")
	b.Echo("2")
	client.WantReply("s", "2")
	a.Answer(first, "1")
	client.WantReply("s", "1")
	for _, worker := range []brokerrig.Peer{c, b, a} {
		client.Ask("s", "next")
		worker.Take("next")
	}
}

func TestReplyGoesToTheClientWhoseRequestItIs(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	worker, client, other := rig.Worker("s"), rig.Connect(), rig.ConnectWith(socket.Options{Identity: "other"})
	other.Sync()
	client.Ask("s", "x")
	worker.Take("x")
	worker.Answer("other", "secret")
	client.WantReply("s", "secret")
	worker.Answer("other", "again")
	worker.Want(brokerrig.WorkerHeader, brokerrig.Disconnect)
	other.Sync()
	client.Sync()
}

func TestUnexpectedCommandsGetDisconnect(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	ready := []string{brokerrig.Ready, "s"}
	for name, commands := range map[string][][]string{
		"mmi name":         {{brokerrig.Ready, "mmi.mine"}},
		"empty name":       {{brokerrig.Ready, ""}},
		"second READY":     {ready, ready},
		"early heartbeat":  {{brokerrig.Heartbeat}},
		"early reply":      {{brokerrig.Reply, "c", "", "x"}},
		"reply while idle": {ready, {brokerrig.Reply, "c", "", "x"}},
		"request":          {ready, {brokerrig.Request, "c", "", "x"}},
		"malformed":        {ready, {brokerrig.Reply}},
	} {
		t.Log(name)
		peer := rig.Connect()
		for _, command := range commands {
			peer.Command(command...)
		}
		peer.Want(brokerrig.WorkerHeader, brokerrig.Disconnect)
		if services := rig.Stats().Services; len(services) != 0 {
			t.Errorf("left %+v", services)
		}
	}
	stranger := rig.Connect()
	stranger.Command(brokerrig.Disconnect)
	stranger.Sync()
}

func TestMalformedMessagesDoNoHarm(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	worker, client := rig.Worker("s"), rig.Connect()
	malformed := [][]string{
		{""}, {"x"}, {"", brokerrig.ClientHeader}, {"", brokerrig.ClientHeader, "s"}, {brokerrig.ClientHeader, "s", "x"},
		{"", brokerrig.ClientHeader, "", "x"}, {"", brokerrig.ClientHeader, "a\nb", "x"}, {"", brokerrig.ClientHeader, strings.Repeat("n", 256), "x"},
		{"", brokerrig.WorkerHeader}, {"", brokerrig.WorkerHeader, brokerrig.Ready}, {"", brokerrig.WorkerHeader, "\x09"}, {"", "MDPC02", "s", "x"},
	}
	for _, frames := range malformed {
		client.Send(frames...)
	}
	client.Ask("s", "fine")
	worker.Echo("fine")
	client.WantReply("s", "fine")
	if stats := rig.Stats(); stats.Drops["malformed"] != uint64(len(malformed)) || len(stats.Services) != 1 {
		t.Errorf("stats are %+v", stats)
	}
}

func TestTruncatedMessagesAreNeverPassedOn(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	worker, titanic, client := rig.Worker("s"), rig.Worker("titanic.request"), rig.Connect()
	huge := make([]string, socket.MaxFrames+1)
	client.Ask("s", huge...)
	client.Ask("titanic.request", huge...)
	if got := client.Next(); len(got) != 6 || got[3] != "400" || got[4] != "too-large" {
		t.Errorf("the refusal is %.80q", got)
	}
	client.Ask("titanic.request")
	titanic.Take()

	client.Ask("s", "1")
	worker.Answer(worker.Take("1"), huge...)
	client.Ask("s", "2")
	worker.Echo("2")
	client.WantReply("s", "2")
	rig.AwaitDrops("too_large", 3)
}

func TestPipelinedRequestsAllReturn(t *testing.T) {
	rig := brokerrig.Start(t, quiet)
	client := rig.Connect()
	const count = 5000
	for n := range count {
		client.Ask("echo", strconv.Itoa(n))
	}
	rig.EchoWorker("echo")
	for n := range count {
		client.WantReply("echo", strconv.Itoa(n))
	}
	if stats := rig.Stats(); stats.QueuedBytes != 0 {
		t.Errorf("%d bytes are still counted", stats.QueuedBytes)
	}
}

func TestRights(t *testing.T) {
	keys := brokertest.NewKeys(t)
	rig := brokerrig.Start(t, broker.Config{Heartbeat: time.Hour, Curve: keys.Server})
	client, worker, operator := rig.ConnectAs(keys.Client), rig.ConnectAs(keys.Worker), rig.ConnectAs(keys.Operator)

	client.Command(brokerrig.Ready, "s")
	client.Want(brokerrig.WorkerHeader, brokerrig.Disconnect)
	rig.AwaitLog("list it as a worker's")
	for _, peer := range []brokerrig.Peer{client, worker} {
		peer.Command(brokerrig.Ready, "titanic.request")
		peer.Want(brokerrig.WorkerHeader, brokerrig.Disconnect)
	}
	operator.Command(brokerrig.Ready, "titanic.request")
	worker.Command(brokerrig.Ready, "s")
	worker.Ask("titanic.request", "by a worker")
	worker.Ask("mmi.service", "s")
	worker.Sync()

	client.Ask("titanic.request", "by a client")
	operator.Take("by a client")
	client.Ask("s", "x")
	worker.Echo("x")
	client.WantReply("s", "x")
	if refused := rig.Stats().Drops["forbidden"]; refused != 5 {
		t.Errorf("%d refusals counted, want 5", refused)
	}
}

func TestAClientsKeyCannotReplyUnderAWorkersIdentity(t *testing.T) {
	keys := brokertest.NewKeys(t)
	rig := brokerrig.Start(t, broker.Config{Heartbeat: time.Hour, Curve: keys.Server})
	worker, client := rig.ConnectWith(socket.Options{Identity: "w", Client: keys.Worker}), rig.ConnectAs(keys.Client)
	worker.Command(brokerrig.Ready, "s")
	client.Ask("s", "x")
	address := worker.Take("x")
	sameID := rig.ConnectWith(socket.Options{Identity: "w", Client: keys.Client})
	sameID.Await(socket.Connected)
	sameID.Answer(address, "wrong")
	client.Sync()
	worker.Answer(address, "right")
	client.WantReply("s", "right")

	// The identity is free once its connection closes, when the worker may still be registered.
	client.Ask("s", "y")
	address = worker.Take("y")
	worker.Close()
	sameID.Close()
	testkit.Until(t, "the namesake is dismissed", func() bool {
		sameID = rig.ConnectWith(socket.Options{Identity: "w", Client: keys.Client})
		defer sameID.Close()
		sameID.Answer(address, "wrong")
		select {
		case m := <-sameID.Messages:
			return string(m.Frames[len(m.Frames)-1]) == brokerrig.Disconnect
		case <-time.After(time.Second): // it came too early, and is ignored
			return false
		}
	})
	client.Sync()
}

type lines chan string

func (l lines) Write(p []byte) (int, error) {
	l <- string(p)
	return len(p), nil
}

func TestDebugLogTracesFrames(t *testing.T) {
	log := make(lines, 16)
	rig := brokerrig.Start(t, broker.Config{Log: slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))})
	rig.Connect().Ask("mmi.service", "\x1b[2J")
	for _, want := range []string{`x1b[2J`, "404"} {
		if line := testkit.Receive(t, "a log line", log); !strings.Contains(line, want) || strings.Contains(line, "\x1b") {
			t.Errorf("logged %q, want %s", line, want)
		}
	}
}
