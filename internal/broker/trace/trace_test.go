package trace_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/broker/trace"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

func at(endpoint string) brokertest.Extension {
	return func(router *routing.Router) error {
		_, err := trace.Start(router, trace.Config{Endpoint: endpoint})
		return err
	}
}

func awaitTap(t *testing.T, rig *brokertest.Rig, tapped bool) {
	t.Helper()
	rig.Await("the tap follows the subscribers", func() bool { return (rig.Broker.Tap != nil) == tapped })
}

type seen struct {
	line   string
	missed uint64
}

// follow blocks the follower while nobody takes its lines.
func follow(t *testing.T, endpoint string, keys *curve.Client) (lines <-chan seen, stop func()) {
	out := make(chan seen)
	return out, testkit.Background(t, func(ctx context.Context) error {
		return trace.Follower{
			Endpoint: endpoint, Curve: keys, Timeout: testkit.Timeout, Log: testkit.Log(t),
			OnRecord: func(r trace.Record, missed uint64) error {
				select {
				case out <- seen{r.String(), missed}:
				case <-ctx.Done():
				}
				return nil
			},
		}.Run(ctx)
	})
}

func wantLines(t *testing.T, lines <-chan seen, endings ...string) {
	t.Helper()
	for _, want := range endings {
		if got := testkit.Receive(t, "a line", lines); !strings.HasSuffix(got.line, want) || got.missed != 0 {
			t.Fatalf("got %+v, want %s", got, want)
		}
	}
}

func TestTrafficIsShownAcrossARestart(t *testing.T) {
	endpoint := testkit.FreeEndpoint(t)
	lines, _ := follow(t, endpoint, nil)
	for range 2 {
		rig := brokertest.Start(t, brokertest.Quiet, at(endpoint))
		awaitTap(t, rig, true)
		worker := rig.Worker("s")
		rig.ConnectWith(socket.Options{Identity: "c"}).Ask("s", "in")
		worker.Answer(worker.Take("in"), "out")
		wantLines(t, lines, `worker READY "s"`, `<- "c" client REQUEST "s" ["in"]`, `worker REQUEST for "c" ["in"]`,
			`worker REPLY for "c" ["out"]`, `-> "c" client REPLY "s" ["out"]`)
		rig.Stop()
	}
}

func TestTheTapIsOffWithNoSubscriber(t *testing.T) {
	endpoint := testkit.FreeEndpoint(t)
	rig := brokertest.Start(t, broker.Config{}, at(endpoint))
	awaitTap(t, rig, false)
	_, stop := follow(t, endpoint, nil)
	awaitTap(t, rig, true)
	stop()
	awaitTap(t, rig, false)
}

func TestAStuckSubscriberMissesLinesAndHoldsNothingUp(t *testing.T) {
	endpoint := testkit.FreeEndpoint(t)
	rig := brokertest.Start(t, broker.Config{}, at(endpoint))
	lines, _ := follow(t, endpoint, nil)
	awaitTap(t, rig, true)
	// Far more than the queues and the kernel's buffers hold.
	frames := testkit.Frames(strings.Split(strings.Repeat(strings.Repeat("x", 256)+" ", 16), " ")...)
	rig.Do(func() {
		for range 15_000 {
			rig.Broker.Tap(true, frames)
		}
	})
	client := rig.Connect()
	testkit.Until(t, "the gap is reported", func() bool {
		client.Sync()
		for {
			select {
			case got := <-lines:
				if got.missed > 0 {
					return true
				}
			case <-time.After(20 * time.Millisecond):
				return false
			}
		}
	})
}

func TestOnlyOperatorsTrace(t *testing.T) {
	keys, endpoint := brokertest.NewKeys(t), testkit.FreeEndpoint(t)
	rig := brokertest.Start(t, broker.Config{Curve: keys.Server}, at(endpoint))
	for _, key := range []*curve.Client{keys.Client, keys.Worker} {
		err := trace.Follower{Endpoint: endpoint, Curve: key, Timeout: testkit.Timeout, Log: testkit.Log(t)}.Run(testkit.Context(t))
		testkit.WantIs(t, err, curve.ErrRefused)
	}
	lines, _ := follow(t, endpoint, keys.Operator)
	awaitTap(t, rig, true)
	rig.ConnectAs(keys.Client).Sync()
	wantLines(t, lines, `"mmi.broker" [""]`)
}

func TestRefusals(t *testing.T) {
	rig := brokertest.Start(t, broker.Config{})
	// No interface has this name, so nothing is bound even if the check fails.
	testkit.WantError(t, rig.Try(at("tcp://no-such-interface:0")), "CurveZMQ")
	for _, endpoint := range []string{testkit.FreeEndpoint(t), rig.Endpoint} {
		err := trace.Follower{Endpoint: endpoint, Timeout: 200 * time.Millisecond, Log: testkit.Log(t)}.Run(testkit.Context(t))
		testkit.WantError(t, err, "--trace")
	}
}
