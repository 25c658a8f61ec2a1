package binarystar_test

import (
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/binarystar"
	"github.com/titanic/titanic/internal/broker/peering"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

type member struct {
	*brokertest.Rig
	t    *testing.T
	pair *binarystar.Pair
}

func start(t *testing.T, settings broker.Config, config binarystar.Config) *member {
	t.Helper()
	m := &member{t: t}
	config.Interval = 100 * time.Millisecond
	m.Rig = brokertest.Start(t, settings, func(router *routing.Router) (err error) {
		if m.pair, err = binarystar.Start(router, config); err != nil {
			return err
		}
		return peering.Start(router, peering.Config{})
	})
	return m
}

func (m *member) await(state string, peerAlive bool) {
	m.t.Helper()
	m.Await("the broker is "+state, func() bool { return m.pair.Status() == binarystar.Status{State: state, PeerAlive: peerAlive} })
}

func (m *member) wantVoteRefused() {
	m.t.Helper()
	client, before := m.Connect(), m.Stats().Drops["passive"]
	client.Ask("mmi.service", "s")
	m.AwaitDrops("passive", before+1)
	client.Call("mmi.broker", "", "200", "passive")
}

func configs(t *testing.T) (primary, backup binarystar.Config) {
	a, b := testkit.FreeEndpoint(t), testkit.FreeEndpoint(t)
	return binarystar.Config{Primary: true, Bind: a, Peer: b}, binarystar.Config{Bind: b, Peer: a}
}

func TestFailoverAndNoFailback(t *testing.T) {
	t.Parallel()
	primaryConfig, backupConfig := configs(t)
	backup := start(t, brokertest.Quiet, backupConfig)
	backup.await("starting", false)
	backup.wantVoteRefused()
	worker, dispatcher := backup.Worker("s"), backup.Link()
	dispatcher.Watch("s")

	primary := start(t, brokertest.Quiet, primaryConfig)
	primary.await("active", true)
	backup.await("passive", true)
	backup.wantVoteRefused()

	primary.Stop()
	backup.await("passive", false)
	testkit.Same(t, dispatcher.Unread(), 0)
	client := backup.Connect()
	client.RoundTrip(worker.Echo, "s", "vote")
	dispatcher.Want("up true", "s has 1")

	primary = start(t, brokertest.Quiet, primaryConfig)
	primary.await("passive", true)
	primary.wantVoteRefused()
	backup.await("active", true)

	backup.Stop()
	backup = start(t, brokertest.Quiet, backupConfig)
	primary.await("active", true)
	backup.await("passive", true)
}

func TestALonePrimaryServesOnAVote(t *testing.T) {
	t.Parallel()
	config, _ := configs(t)
	primary := start(t, brokertest.Quiet, config)
	client := primary.Connect()
	client.Call("mmi.service", "s", "404")
	primary.await("active", false)
}

func TestAnEarlyVoteNeedsNoRetry(t *testing.T) {
	t.Parallel()
	primaryConfig, backupConfig := configs(t)
	backup := start(t, brokertest.Quiet, backupConfig)
	primary := testkit.Listen(t, primaryConfig.Bind, socket.Options{Type: socket.XPub})
	client := backup.Connect()
	client.Sync()
	// One report, of an active primary with id 1 and term 1, and then silence.
	const zero, one = "\x00\x00\x00\x00\x00\x00\x00\x00", "\x00\x00\x00\x00\x00\x00\x00\x01"
	testkit.Until(t, "the backup hears it", func() (heard bool) {
		backup.Do(func() { heard = backup.pair.Status().State == "passive" })
		if !heard && len(primary.Messages) > 0 && primary.Receive()[0] == "\x01" { // a new subscription
			primary.Send("TITANIC-STAR1\x03" + one + one + zero)
		}
		return heard
	})
	client.Call("mmi.service", "s", "404")
	backup.await("active", false)
}

func TestACutLink(t *testing.T) {
	t.Parallel()
	primaryConfig, backupConfig := configs(t)
	proxies := []*brokertest.Proxy{brokertest.NewProxy(t, primaryConfig.Peer), brokertest.NewProxy(t, backupConfig.Peer)}
	primaryConfig.Peer, backupConfig.Peer = proxies[0].Endpoint, proxies[1].Endpoint
	cut := func(cut bool) {
		for _, proxy := range proxies {
			proxy.Cut(cut)
		}
	}
	primary, backup := start(t, brokertest.Quiet, primaryConfig), start(t, brokertest.Quiet, backupConfig)
	primary.await("active", true)
	backup.await("passive", true)
	cut(true)
	primary.await("active", false)
	backup.await("passive", false)

	// All that Titanic's own programs send by themselves.
	worker, server := backup.Worker("titanic.request"), backup.Connect()
	worker.Command(brokertest.Heartbeat)
	worker.Call("mmi.retire", "", "200")
	server.Call("mmi.workers", "titanic.request", "200", "1")
	backup.Link().Send(1, "s", "job")
	neighbour := brokertest.Start(t, broker.Config{}, func(router *routing.Router) error {
		return peering.Start(router, peering.Config{Peers: []string{backup.Endpoint}})
	})
	neighbour.AwaitLog("sharing work")
	neighbour.Connect().Ask("titanic.request", "s", "x")
	neighbour.AwaitQueued("titanic.request", 1)
	server.Call("mmi.broker", "", "200", "passive")

	// A client that cannot reach the primary either does split the pair, until the link is back.
	server.Call("mmi.service", "s", "404")
	primary.await("active", false)
	cut(false)
	primary.await("passive", true)
	backup.await("active", true)
	primary.AwaitLog("both brokers of the pair were active")
}

func TestTwoPrimaries(t *testing.T) {
	t.Parallel()
	first, second := configs(t)
	second.Primary = true
	a, b := start(t, brokertest.Quiet, first), start(t, brokertest.Quiet, second)
	a.AwaitLog("the same --star role")
	b.AwaitLog("the same --star role")
	testkit.Until(t, "one is active", func() bool { return a.Stats().Active != b.Stats().Active })
}

func TestWrongEndpoints(t *testing.T) {
	t.Parallel()
	config, _ := configs(t)
	config.Peer = brokertest.NewProxy(t, config.Bind).Endpoint
	start(t, brokertest.Quiet, config).AwaitLog("leads back to this broker")

	rig := brokertest.Start(t, broker.Config{})
	for want, config := range map[string]binarystar.Config{
		"needs both": {Bind: testkit.AnyPort},
		"own":        {Bind: config.Bind, Peer: config.Bind},
		"in use":     {Bind: config.Bind, Peer: config.Peer},
	} {
		err := rig.Try(func(router *routing.Router) error {
			_, err := binarystar.Start(router, config)
			return err
		})
		testkit.WantError(t, err, want)
	}
}

func TestOnlyOperatorsPair(t *testing.T) {
	t.Parallel()
	keys := brokertest.NewKeys(t)
	secured := broker.Config{Curve: keys.Server}
	primaryConfig, backupConfig := configs(t)
	primary := start(t, secured, primaryConfig)

	backupConfig.Curve = keys.Worker
	backup := start(t, secured, backupConfig)
	backup.AwaitLog("does not allow the key")
	backup.await("starting", false)
	backup.Stop()

	backupConfig.Curve = keys.Operator
	start(t, secured, backupConfig).await("passive", true)
	primary.await("active", true)
}

func TestAJobIsNoVoteAndIsNotHeld(t *testing.T) {
	t.Parallel()
	primaryConfig, _ := configs(t)
	primary := start(t, brokertest.Quiet, primaryConfig)
	server := primary.Connect()
	primary.Register("s", "w")
	server.Call("mmi.presence", "s", "200", "1", "1")
	server.Ask("mmi.job", "1", "s", "{}", "", "", "0", "x")
	server.WantReply("mmi.job", "1", "lost", "unsent")
	server.Call("mmi.broker", "", "200", "passive")
}
