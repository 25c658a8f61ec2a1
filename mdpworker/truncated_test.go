package mdpworker_test

import (
	"context"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdpworker"
)

func TestARequestThatWasCutShortNeverReachesTheHandler(t *testing.T) {
	broker := mdptest.Listen(t, "")
	testkit.Background(t, func(ctx context.Context) error {
		config := mdpworker.Config{Service: "s", Brokers: []string{broker.Endpoint}, Heartbeat: time.Hour, Log: testkit.Log(t)}
		return mdpworker.Run(ctx, config, func(context.Context, *mdpworker.Request) ([][]byte, error) { return nil, nil })
	})
	ready := broker.Receive()
	for ready[2] != brokertest.WorkerHeader {
		ready = broker.Receive()
	}
	broker.Send(append([]string{ready[0], "", brokertest.WorkerHeader, brokertest.Request, "client"}, make([]string, socket.MaxFrames)...)...)
	if failure, _ := jobframe.ParseFailure(testkit.Frames(broker.Receive()[6:]...)); !failure.Permanent {
		t.Errorf("got %+v, want a failure for good", failure)
	}
}
