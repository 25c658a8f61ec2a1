package broker_test

import (
	"testing"

	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

// BenchmarkEcho has 64 clients and 8 workers, whose own costs are included.
func BenchmarkEcho(b *testing.B) {
	rig := brokertest.Start(b, brokertest.Quiet)
	for range 8 {
		rig.EchoWorker("echo")
	}
	rig.AwaitWorkers("echo", 8)
	left, done := b.N, make(chan struct{})
	b.ReportAllocs()
	b.ResetTimer()
	testkit.Loop(b, func(loop *socket.Loop) {
		for range 64 {
			var client *socket.Socket
			client, err := loop.Dial(rig.Endpoint, socket.Options{Type: socket.Dealer, OnMessage: func(m socket.Message) {
				if left--; left == 0 {
					close(done)
				} else if left > 0 {
					_ = client.Send(m.Frames) // one message in flight always fits
				}
			}})
			testkit.Must(b, err)
			testkit.Must(b, client.Send(testkit.Frames("", brokertest.ClientHeader, "echo", string(make([]byte, 256)))))
		}
	})
	<-done
	b.StopTimer()
}
