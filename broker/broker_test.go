package broker_test

import (
	"context"
	"strings"
	"testing"

	"github.com/titanic/titanic/broker"
	"github.com/titanic/titanic/internal/testing/brokerrig"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

func TestRun(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	endpoint, done := testkit.FreeEndpoint(t), make(chan error)
	go func() { done <- broker.Run(ctx, broker.Config{Endpoint: endpoint}) }()
	client := testkit.Dial(t, endpoint, socket.Options{Type: socket.Dealer})
	client.Send("", brokerrig.ClientHeader, "mmi.service", "s")
	client.Expect("", brokerrig.ClientHeader, "mmi.service", "404")

	for want, config := range map[string]broker.Config{
		"in use": {Endpoint: endpoint}, "not an endpoint": {Endpoint: "5555"}, "negative": {Endpoint: brokerrig.AnyPort, Expiry: -1},
	} {
		if err := broker.Run(ctx, config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	cancel()
	testkit.Must(t, testkit.Receive(t, "Run's end", done))
}
