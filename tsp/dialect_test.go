package tsp_test

import (
	"context"
	"encoding/hex"
	"errors"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/broker"
	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/brokertest"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/servertest"
	"github.com/titanic/titanic/internal/testkit"
	"github.com/titanic/titanic/tsp"
)

func lowerHex(id uuid.UUID) string { return hex.EncodeToString(id[:]) }
func upperHex(id uuid.UUID) string { return strings.ToUpper(lowerHex(id)) }

func beside(brokers ...string) func(*config.Settings) {
	return func(s *config.Settings) { s.Brokers = brokers }
}

// together runs subtests at once. They mostly wait, and t.Parallel would run
// only as many as there are cores.
type together struct {
	*testing.T
	sync.WaitGroup
}

func (g *together) run(name string, f func(*testing.T)) { g.Go(func() { g.Run(name, f) }) }

func TestPlainServerBehindEveryBroker(t *testing.T) {
	t.Parallel()
	g := together{T: t}
	defer g.Wait()
	for i, manner := range brokertest.Manners() {
		g.run(string(manner), func(t *testing.T) {
			ctx, stock := testkit.Context(t), brokertest.StartStock(t, "", manner)
			servePlain(t, stock.Endpoint, []func(uuid.UUID) string{lowerHex, upperHex, uuid.UUID.String}[i%3])
			client := connect(t, tsp.Config{}, stock.Endpoint)

			id, err := client.Submit(ctx, "echo", testkit.Frames("a", "")...)
			testkit.Must(t, err)
			reply, err := client.Wait(ctx, id)
			wantFrames(t, reply, err, "a", "")
			ids, err := client.SubmitBatch(ctx, "echo", tsp.Options{}, testkit.Frames("b", "c"))
			testkit.Must(t, err)

			// Another client has not seen how the server spells.
			other := connect(t, tsp.Config{}, stock.Endpoint)
			reply, err = other.Wait(ctx, ids[1])
			wantFrames(t, reply, err, "c")
			testkit.Must(t, other.CloseJob(ctx, id))
			_, err = client.Reply(ctx, id)
			wantIs(t, err, tsp.ErrUnknown)

			_, err = client.SubmitWith(ctx, "echo", tsp.Options{Key: "k"}, nil)
			wantIs(t, err, tsp.ErrNoExtensions)
			_, err = client.Status(ctx, id)
			wantIs(t, err, tsp.ErrNoExtensions)
			if left := stock.Queued(tsp.ServiceSubmit) + stock.Queued(tsp.ServiceBatch); left > 0 {
				t.Errorf("%d submissions are left at the broker", left)
			}
		})
	}
}

func TestTitanicThatStartsLaterBehindEveryBroker(t *testing.T) {
	t.Parallel()
	g := together{T: t}
	defer g.Wait()
	for _, manner := range brokertest.Manners() {
		g.run(string(manner), func(t *testing.T) {
			ctx, stock := testkit.Context(t), brokertest.StartStock(t, "", manner)
			client := connect(t, tsp.Config{}, stock.Endpoint)
			_, err := client.Submit(ctx, "echo", nil)
			wantIs(t, err, tsp.ErrNoTitanic)
			if left := stock.Queued(tsp.ServiceRequest) + stock.Queued(tsp.ServiceSubmit); left > 0 {
				t.Errorf("%d submissions are left at the broker", left)
			}

			servertest.Start(t, beside(stock.Endpoint))
			id, err := client.SubmitWith(ctx, "echo", tsp.Options{Delay: time.Hour}, nil)
			testkit.Must(t, err)
			if status, err := client.Status(ctx, id); err != nil || status.State != tsp.StateScheduled {
				t.Errorf("got %+v, %v", status, err)
			}
		})
	}
}

func TestPlainServerGivesWayToTitanic(t *testing.T) {
	t.Parallel()
	ctx := testkit.Context(t)
	endpoint, _ := brokertest.Start(t, broker.Config{})
	stop := servePlain(t, endpoint, lowerHex)
	client := connect(t, tsp.Config{}, endpoint)
	_, err := client.Submit(ctx, "echo", nil)
	testkit.Must(t, err)
	stop()
	servertest.Start(t, beside(endpoint))
	testkit.Until(t, "options are taken", func() bool {
		_, err = client.SubmitWith(ctx, "echo", tsp.Options{Key: "k"}, nil)
		return !errors.Is(err, tsp.ErrNoExtensions)
	})
	testkit.Must(t, err)
}

func TestWhatIsMissingIsNamed(t *testing.T) {
	t.Parallel()
	keys := brokertest.NewKeys(t)
	secured, _ := brokertest.Start(t, broker.Config{Curve: keys.Server})
	nowhere := []string{testkit.FreeEndpoint(t)}
	g := together{T: t}
	defer g.Wait()
	for name, c := range map[string]struct {
		config   tsp.Config
		deadline time.Duration
		want     error
	}{
		"broker":                 {tsp.Config{Brokers: nowhere}, testkit.Patience, tsp.ErrNoBroker},
		"broker, by a deadline":  {tsp.Config{Brokers: nowhere}, time.Second, tsp.ErrNoBroker},
		"Titanic":                {tsp.Config{Brokers: []string{secured}, Curve: keys.Client}, testkit.Patience, tsp.ErrNoTitanic},
		"Titanic, by a deadline": {tsp.Config{Brokers: []string{secured}, Curve: keys.Client}, 4 * time.Second, tsp.ErrNoTitanic},
		"key":                    {tsp.Config{Brokers: []string{secured}}, testkit.Patience, curve.ErrRefused},
		"Freelance server":       {tsp.Config{Servers: nowhere}, testkit.Patience, tsp.ErrNoTitanic},
	} {
		g.run(name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
			defer cancel()
			_, err := connect(t, c.config, c.config.Brokers...).Wait(ctx, tsp.ID{1})
			wantIs(t, err, c.want)
			if errors.Is(err, tsp.ErrPending) || c.deadline == testkit.Patience && ctx.Err() != nil {
				t.Errorf("got %v", err)
			}
		})
	}
}
