package broker_test

import (
	"context"
	"testing"

	"github.com/titanic/titanic/broker"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

func TestRun(t *testing.T) {
	endpoint := testkit.FreeEndpoint(t)
	testkit.Background(t, func(ctx context.Context) error { return broker.Run(ctx, broker.Config{Endpoint: endpoint}) })
	client := testkit.Dial(t, endpoint, socket.Options{Type: socket.Dealer})
	client.Send("", brokertest.ClientHeader, "mmi.service", "s")
	client.Expect("", brokertest.ClientHeader, "mmi.service", "404")

	for want, config := range map[string]broker.Config{
		"in use": {Endpoint: endpoint}, "not an endpoint": {Endpoint: "5555"}, "negative": {Endpoint: testkit.AnyPort, Expiry: -1},
	} {
		testkit.WantError(t, broker.Run(testkit.Context(t), config), want)
	}
}
