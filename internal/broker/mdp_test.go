package broker_test

import (
	"log/slog"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

func TestFramesAreOpaque(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker, client := rig.Worker("echo"), rig.ConnectWith(socket.Options{Identity: "alice"})
	body := []string{"", "a", "", "\x00\xff", ""}
	client.Ask("echo", body...)
	testkit.Same(t, worker.Take(body...), "alice")
	worker.Answer("alice", body...)
	client.WantReply("echo", body...)

	client.Ask("echo", "x")
	worker.Answer(worker.Take("x"))
	client.WantReply("echo")
}

func TestManagement(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	client := rig.Connect()
	client.Ask("s", "queued")
	client.Call("mmi.service", "s", "404")
	client.Call("mmi.workers", "s", "200", "0")
	client.Call("mmi.broker", "", "200", "active")
	client.Call("mmi.other", "s", "501")
	client.Call("mmi.peer", "hello", "501")
	rig.Worker("s").Take("queued")
	client.Call("mmi.service", "s", "200")
	rig.Worker("s")
	client.Call("mmi.workers", "s", "200", "2")
	testkit.Same(t, rig.Service("s"), routing.ServiceStats{Name: "s", Workers: 2, Busy: 1})
}

func TestReplyGoesToTheClientWhoseRequestItIs(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker, client, other := rig.Worker("s"), rig.Connect(), rig.ConnectWith(socket.Options{Identity: "other"})
	other.Sync()
	client.Ask("s", "x")
	worker.Take("x")
	worker.Answer("other", "secret")
	client.WantReply("s", "secret")
	worker.Answer("other", "again")
	worker.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	other.Sync()
	client.Sync()
}

func TestUnexpectedCommandsGetDisconnect(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	ready := []string{brokertest.Ready, "s"}
	for name, commands := range map[string][][]string{
		"mmi name":         {{brokertest.Ready, "mmi.mine"}},
		"empty name":       {{brokertest.Ready, ""}},
		"second READY":     {ready, ready},
		"early heartbeat":  {{brokertest.Heartbeat}},
		"early reply":      {{brokertest.Reply, "c", "", "x"}},
		"reply while idle": {ready, {brokertest.Reply, "c", "", "x"}},
		"request":          {ready, {brokertest.Request, "c", "", "x"}},
		"malformed":        {ready, {brokertest.Reply}},
	} {
		t.Log(name)
		peer := rig.Connect()
		for _, command := range commands {
			peer.Command(command...)
		}
		peer.Want(brokertest.WorkerHeader, brokertest.Disconnect)
		testkit.Same(t, len(rig.Stats().Services), 0)
	}
	stranger := rig.Connect()
	stranger.Command(brokertest.Disconnect)
	stranger.Sync()
}

func TestMalformedMessagesDoNoHarm(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker, client := rig.Worker("s"), rig.Connect()
	malformed := [][]string{
		{""}, {"x"}, {"", brokertest.ClientHeader}, {"", brokertest.ClientHeader, "s"}, {brokertest.ClientHeader, "s", "x"},
		{"", brokertest.ClientHeader, "", "x"}, {"", brokertest.ClientHeader, "a\nb", "x"}, {"", brokertest.ClientHeader, strings.Repeat("n", 256), "x"},
		{"", brokertest.WorkerHeader}, {"", brokertest.WorkerHeader, brokertest.Ready}, {"", brokertest.WorkerHeader, "\x09"}, {"", "MDPC02", "s", "x"},
	}
	for _, frames := range malformed {
		client.Send(frames...)
	}
	client.RoundTrip(worker.Echo, "s", "fine")
	testkit.Same(t, rig.Stats().Drops["malformed"], uint64(len(malformed)))
	testkit.Same(t, len(rig.Stats().Services), 1)
}

func TestTruncatedMessagesAreNeverPassedOn(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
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
	client.RoundTrip(worker.Echo, "s", "2")
	rig.AwaitDrops("too_large", 3)
}

func TestPipelinedRequestsAllReturn(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	client := rig.Connect()
	const count = 5000
	for n := range count {
		client.Ask("echo", strconv.Itoa(n))
	}
	rig.EchoWorker("echo")
	for n := range count {
		client.WantReply("echo", strconv.Itoa(n))
	}
	testkit.Same(t, rig.Stats().QueuedBytes, 0)
}

func TestRights(t *testing.T) {
	keys := brokertest.NewKeys(t)
	rig := brokertest.Start(t, broker.Config{Heartbeat: time.Hour, Curve: keys.Server})
	client, worker, operator := rig.ConnectAs(keys.Client), rig.ConnectAs(keys.Worker), rig.ConnectAs(keys.Operator)

	client.Command(brokertest.Ready, "s")
	client.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	rig.AwaitLog("list it as a worker's")
	for _, peer := range []brokertest.Peer{client, worker} {
		peer.Command(brokertest.Ready, "titanic.request")
		peer.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	}
	operator.Command(brokertest.Ready, "titanic.request")
	worker.Command(brokertest.Ready, "s")
	worker.Ask("titanic.request", "by a worker")
	worker.Ask("mmi.service", "s")
	worker.Sync()

	client.Ask("titanic.request", "by a client")
	operator.Take("by a client")
	client.RoundTrip(worker.Echo, "s", "x")
	testkit.Same(t, rig.Stats().Drops["forbidden"], 5)
}

func TestAClientsKeyCannotReplyUnderAWorkersIdentity(t *testing.T) {
	keys := brokertest.NewKeys(t)
	rig := brokertest.Start(t, broker.Config{Heartbeat: time.Hour, Curve: keys.Server})
	worker, client := rig.ConnectWith(socket.Options{Identity: "w", Client: keys.Worker}), rig.ConnectAs(keys.Client)
	worker.Command(brokertest.Ready, "s")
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
	testkit.Until(t, "the peer with the same identity gets DISCONNECT", func() bool {
		sameID = rig.ConnectWith(socket.Options{Identity: "w", Client: keys.Client})
		defer sameID.Close()
		sameID.Answer(address, "wrong")
		select {
		case m := <-sameID.Messages:
			return string(m.Frames[len(m.Frames)-1]) == brokertest.Disconnect
		case <-time.After(time.Second): // it came too early, and is ignored
			return false
		}
	})
	client.Sync()
}

func TestDebugLogTracesFrames(t *testing.T) {
	var log testkit.Buffer
	rig := brokertest.Start(t, broker.Config{Log: slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))})
	rig.Connect().Call("mmi.service", "\x1b[2J", "404")
	rig.Stop()
	if text := log.String(); !regexp.MustCompile(`received.*x1b\[2J.*\n.*sent.*404`).MatchString(text) || strings.Contains(text, "\x1b") {
		t.Errorf("logged %q, want the request, escaped, and then the reply", text)
	}
}

func TestServe(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	rig.Serve("count", func(body [][]byte, reply func([][]byte)) {
		reply(testkit.Frames(strconv.Itoa(min(len(body), 100_000))))
	})
	client := rig.Connect()
	client.Call("mmi.service", "count", "200")
	client.Ask("count")
	client.WantReply("count", "0")
	client.Ask("count", make([]string, socket.MaxFrames+1)...)
	client.WantReply("count", "100000")
	client.Command(brokertest.Ready, "count")
	client.Want(brokertest.WorkerHeader, brokertest.Disconnect)
	rig.AwaitLog("is served by this process")
}

// slowClient asks for count replies, more than any buffer holds, and reads none of them.
func slowClient(t *testing.T, config broker.Config, count int) (*brokertest.Rig, brokertest.Peer, string) {
	t.Helper()
	rig, padding, served := brokertest.Start(t, config), strings.Repeat("x", 16<<10), 0
	rig.Serve("big", func(body [][]byte, reply func([][]byte)) {
		served++
		reply(append(body, []byte(padding)))
	})
	client := rig.ConnectWith(socket.Options{ReceiveQueue: 1})
	pause(t, client, true)
	for n := range count {
		client.Ask("big", strconv.Itoa(n))
	}
	rig.Await("all are served", func() bool { return served == count })
	return rig, client, padding
}

func pause(t *testing.T, p brokertest.Peer, paused bool) {
	t.Helper()
	testkit.Must(t, p.Do(func(s *socket.Socket) error { s.Pause(paused); return nil }))
}

func TestRepliesWaitForASlowClient(t *testing.T) {
	const count = 4000
	rig, client, padding := slowClient(t, brokertest.Quiet, count)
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
	rig, client, _ := slowClient(t, brokertest.Quiet, 4000)
	client.Close()
	rig.AwaitDrops("client_gone", 1)
	rig.AwaitLog("its client has gone")
}
