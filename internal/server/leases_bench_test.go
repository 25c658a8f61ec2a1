package server_test

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdpclient"
)

// BenchmarkLeases drains a backlog of 256-byte jobs with four workers, whose every
// call reports the last call's jobs and takes more.
func BenchmarkLeases(b *testing.B) {
	for _, take := range []int{1, 256} {
		b.Run(fmt.Sprint("take=", take), func(b *testing.B) {
			r := &rig{server: servertest.Start(b)}
			client := mdptest.Connect(b, mdpclient.Config{}, r.server.Endpoint)
			for bodies := range slices.Chunk(slices.Repeat([]string{strings.Repeat("x", 256)}, b.N), wire.MaxBatch) {
				_, err := client.Call(b.Context(), wire.ServiceBatch, testkit.Frames(append([]string{"", "s"}, bodies...)...)...)
				testkit.Must(b, err)
			}
			b.ResetTimer()
			var done atomic.Int64
			var workers sync.WaitGroup
			for n := range 4 {
				workers.Go(func() {
					for request := taking(fmt.Sprint(n), take, time.Millisecond); done.Load() < int64(b.N); {
						response, err := r.post(b.Context(), request)
						if err != nil {
							b.Error(err)
							return
						}
						done.Add(int64(len(request.Outcomes)))
						request.Outcomes = echoed(response.Jobs...)
					}
				})
			}
			workers.Wait()
			b.ReportMetric(float64(b.N)/b.Elapsed().Seconds(), "jobs/s")
		})
	}
}
