package server_test

import (
	"bytes"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

// BenchmarkLeases drains a backlog of 256-byte jobs with four workers, whose every
// call reports the last call's jobs and takes more.
func BenchmarkLeases(b *testing.B) {
	for _, take := range []int{1, 256} {
		b.Run(fmt.Sprint("take=", take), func(b *testing.B) {
			r := &rig{server: servertest.Start(b)}
			client := r.server.Dial()
			for bodies := range slices.Chunk(slices.Repeat([][]byte{bytes.Repeat([]byte("x"), 256)}, b.N), wire.MaxBatch) {
				_, err := client.SubmitBatch(b.Context(), "s", wire.Options{}, bodies)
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
