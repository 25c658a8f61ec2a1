package routing_test

import (
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestASlowerWorkerIsTakenBackAndItsIntervalLearned(t *testing.T) {
	rig := brokertest.Start(t, broker.Config{Heartbeat: 30 * time.Millisecond})
	worker, client := rig.Connect(), rig.Connect()
	worker.Command(brokertest.Ready, "s")
	rig.AwaitLog("dropped a silent worker")
	client.Queue("s", "x")
	worker.Command(brokertest.Heartbeat)
	worker.Echo("x")
	client.WantReply("s", "x")
	// It was silent for four intervals at least, and so now has nine.
	for range 9 {
		worker.Expect("", brokertest.WorkerHeader, brokertest.Heartbeat)
	}
	rig.AwaitWorkers("s", 0)
}

func TestAFasterWorkerIsAnsweredButAnEchoIsNot(t *testing.T) {
	rig := brokertest.Start(t, brokertest.Quiet)
	worker := rig.Worker("s")
	for range 3 {
		worker.Command(brokertest.Heartbeat)
		worker.Expect("", brokertest.WorkerHeader, brokertest.Heartbeat)
		worker.Command(brokertest.Heartbeat)
		worker.Ask("mmi.service", "s")
		testkit.Same(t, worker.Receive()[2], "mmi.service")
	}
}
