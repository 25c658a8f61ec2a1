package tsp_test

import (
	"context"
	"encoding/hex"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/tsp"
)

func lowerHex(id uuid.UUID) string { return hex.EncodeToString(id[:]) }
func upperHex(id uuid.UUID) string { return strings.ToUpper(lowerHex(id)) }

func beside(brokers ...string) func(*config.Settings) {
	return func(s *config.Settings) { s.Brokers = brokers }
}

func TestPlainServerBehindEveryBroker(t *testing.T) {
	t.Parallel()
	for i, behaviour := range brokertest.Behaviours() {
		t.Run(string(behaviour), func(t *testing.T) {
			t.Parallel()
			ctx, stock := testkit.Context(t), brokertest.StartStock(t, "", behaviour)
			servePlain(t, stock.Endpoint, []func(uuid.UUID) string{lowerHex, upperHex, uuid.UUID.String}[i%3])
			client := servertest.Connect(t, tsp.Config{}, stock.Endpoint)

			id, err := client.Submit(ctx, "echo", testkit.Frames("a", "")...)
			testkit.Must(t, err)
			wantReply(t, client, id, "a", "")
			ids, err := client.SubmitBatch(ctx, "echo", tsp.Options{}, testkit.Frames("b", "c"))
			testkit.Must(t, err)

			// Another client has not seen how the server spells.
			other := servertest.Connect(t, tsp.Config{}, stock.Endpoint)
			wantReply(t, other, ids[1], "c")
			testkit.Must(t, other.CloseJob(ctx, id))
			_, err = client.Reply(ctx, id)
			testkit.WantIs(t, err, tsp.ErrUnknown)

			_, err = client.SubmitWith(ctx, "echo", tsp.Options{Key: "k"}, nil)
			testkit.WantIs(t, err, tsp.ErrNoExtensions)
			testkit.WantIs(t, client.Cancel(ctx, id), tsp.ErrNoExtensions)
			_, err = client.Status(ctx, id)
			testkit.WantIs(t, err, tsp.ErrNoExtensions)
			testkit.Same(t, stock.Queued(tsp.ServiceSubmit)+stock.Queued(tsp.ServiceBatch), 0) // no submission is left
		})
	}
}

func TestTitanicThatStartsLaterBehindEveryBroker(t *testing.T) {
	t.Parallel()
	for _, behaviour := range brokertest.Behaviours() {
		t.Run(string(behaviour), func(t *testing.T) {
			t.Parallel()
			ctx, stock := testkit.Context(t), brokertest.StartStock(t, "", behaviour)
			client := servertest.Connect(t, tsp.Config{}, stock.Endpoint)
			_, err := client.Submit(ctx, "echo", nil)
			testkit.WantIs(t, err, tsp.ErrNoTitanic)
			testkit.Same(t, stock.Queued(tsp.ServiceRequest)+stock.Queued(tsp.ServiceSubmit), 0) // no submission is left

			servePlain(t, stock.Endpoint, lowerHex)
			serveScripted(t, stock.Endpoint)
			testkit.Until(t, "the extensions are there", func() bool { return stock.Workers(tsp.ServiceStatus) > 0 })
			_, err = client.Status(ctx, tsp.ID{1})
			testkit.WantIs(t, err, tsp.ErrUnknown)
		})
	}
}

func TestAnOlderServerIsNamed(t *testing.T) {
	t.Parallel()
	endpoint := servertest.StartBroker(t).Endpoint
	questions := serveScripted(t, endpoint)
	client := servertest.Connect(t, tsp.Config{Timeout: 500 * time.Millisecond}, endpoint)
	refused := make(chan error, 1)
	go func() {
		_, err := client.SubmitWith(testkit.Context(t), "s", tsp.Options{Group: "g"}, []byte("x"))
		refused <- err
	}()
	testkit.Receive(t, "the submit", questions).answer("400", "invalid", `unknown option "group"; the options are key`)
	testkit.WantIs(t, testkit.Receive(t, "the refusal", refused), tsp.ErrOldServer)
	_, err := client.SubmitFlow(testkit.Context(t), tsp.Flow{Jobs: []tsp.FlowJob{{Service: "s", Frames: testkit.Frames("x")}}})
	testkit.WantIs(t, err, tsp.ErrOldServer)
	testkit.WantIs(t, client.Cancel(testkit.Context(t), tsp.ID{1}), tsp.ErrOldServer)
}

func TestDeadRegistrationsDoNotHideTheExtensions(t *testing.T) {
	t.Parallel()
	stock := brokertest.StartStock(t, "", brokertest.Sticky)
	for before := range 2 {
		_, kill := serve(t, stock.Endpoint, map[string]link.Handler{tsp.ServiceStatus: nil})
		testkit.Until(t, "it registers", func() bool { return stock.Workers(tsp.ServiceStatus) > before })
		kill()
	}
	servePlain(t, stock.Endpoint, lowerHex)
	serveScripted(t, stock.Endpoint)
	testkit.Until(t, "the extensions are there", func() bool {
		return stock.Workers(tsp.ServiceStatus) > 2 && stock.Workers(tsp.ServiceSubmit) > 0
	})
	_, err := servertest.Connect(t, tsp.Config{}, stock.Endpoint).Status(testkit.Context(t), tsp.ID{1})
	testkit.WantIs(t, err, tsp.ErrUnknown)
}

func TestPlainServerGivesWayToTitanic(t *testing.T) {
	t.Parallel()
	ctx := testkit.Context(t)
	endpoint := brokertest.Start(t, broker.Config{}).Endpoint
	stop := servePlain(t, endpoint, lowerHex)
	client := servertest.Connect(t, tsp.Config{}, endpoint)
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
	secured := brokertest.Start(t, broker.Config{Curve: keys.Server}).Endpoint
	nowhere := []string{testkit.FreeEndpoint(t)}
	for name, c := range map[string]struct {
		config   tsp.Config
		deadline time.Duration
		want     error
	}{
		"broker":                 {tsp.Config{Brokers: nowhere}, testkit.Timeout, tsp.ErrNoBroker},
		"broker, by a deadline":  {tsp.Config{Brokers: nowhere}, time.Second, tsp.ErrNoBroker},
		"Titanic":                {tsp.Config{Brokers: []string{secured}, Curve: keys.Client}, testkit.Timeout, tsp.ErrNoTitanic},
		"Titanic, by a deadline": {tsp.Config{Brokers: []string{secured}, Curve: keys.Client}, 4 * time.Second, tsp.ErrNoTitanic},
		"key":                    {tsp.Config{Brokers: []string{secured}}, testkit.Timeout, curve.ErrRefused},
		"Freelance server":       {tsp.Config{Servers: nowhere}, testkit.Timeout, tsp.ErrNoTitanic},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
			defer cancel()
			_, err := servertest.Connect(t, c.config, c.config.Brokers...).Wait(ctx, tsp.ID{1})
			testkit.WantIs(t, err, c.want)
			if errors.Is(err, tsp.ErrPending) || c.deadline == testkit.Timeout && ctx.Err() != nil {
				t.Errorf("got %v", err)
			}
		})
	}
}
