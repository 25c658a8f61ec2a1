package binarystar_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/tsp"
)

func TestFailoverUnderLoadLosesNothing(t *testing.T) {
	t.Parallel()
	a, b := testkit.FreeEndpoint(t), testkit.FreeEndpoint(t)
	primary := servertest.StartBroker(t, func(s *config.Settings) { s.Star, s.StarBind, s.StarPeer = "primary", a, b })
	backup := servertest.StartBroker(t, func(s *config.Settings) { s.Star, s.StarBind, s.StarPeer = "backup", b, a })
	brokers := []string{primary.Endpoint, backup.Endpoint}
	servertest.Start(t, func(s *config.Settings) { s.Brokers = brokers })
	servertest.Echo(t, "echo", brokers...)
	client := servertest.Connect(t, tsp.Config{}, brokers...)
	var finished [8]atomic.Int64
	for i := range finished {
		testkit.Background(t, func(ctx context.Context) error {
			for ctx.Err() == nil {
				body := fmt.Sprint(i, " ", finished[i].Load())
				id, err := client.Submit(ctx, "echo", []byte(body))
				if err != nil { // not acknowledged, so nothing was promised
					t.Log(err)
					time.Sleep(10 * time.Millisecond)
					continue
				}
				if reply, err := client.Wait(ctx, id); ctx.Err() == nil && (err != nil || string(reply[0]) != body) {
					t.Errorf("the job %q ended with %q, %v", body, reply, err)
				}
				finished[i].Add(1)
			}
			return nil
		})
	}
	// Each goroutine waits for its job, so one that is lost stops its count.
	awaitProgress := func() {
		for i := range finished {
			from := finished[i].Load()
			testkit.Until(t, "jobs finish", func() bool { return finished[i].Load() >= from+10 })
		}
	}
	awaitProgress()
	primary.Stop()
	awaitProgress()
	primary.Restart()
	awaitProgress()
	backup.Stop()
	awaitProgress()
}
