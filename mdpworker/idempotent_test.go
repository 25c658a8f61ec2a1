package mdpworker_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdpworker"
)

func TestIdempotentKeepsWithinItsLimits(t *testing.T) {
	// A job's name is its UUID and picks its outcome.
	for name, c := range map[string]struct {
		limits    mdpworker.CacheLimits
		asks, ran string
	}{
		"repeats":      {mdpworker.CacheLimits{}, "a a b a b", "a b"},
		"no envelope":  {mdpworker.CacheLimits{}, "- -", "- -"},
		"errors":       {mdpworker.CacheLimits{}, "retry retry fail fail panic panic", "retry retry fail fail panic panic"},
		"entries":      {mdpworker.CacheLimits{Entries: 2}, "a b a c a b", "a b c b"},
		"bytes":        {mdpworker.CacheLimits{Bytes: 2500}, "a b c b a", "a b c a"},
		"large passes": {mdpworker.CacheLimits{Bytes: 2500}, "a large large a", "a large large"},
	} {
		t.Run(name, func(t *testing.T) {
			var ran []string
			handler := mdpworker.Idempotent(func(_ context.Context, r *mdpworker.Request) ([][]byte, error) {
				job := string(r.Body[0])
				switch ran = append(ran, job); job {
				case "retry":
					return nil, errors.New(job)
				case "fail":
					return nil, mdpworker.Permanent(errors.New(job))
				case "panic":
					panic(job)
				}
				return testkit.Frames(strings.Repeat(job, 1000)), nil
			}, c.limits)
			for job := range strings.FieldsSeq(c.asks) {
				func() {
					defer func() { _ = recover() }()
					reply, err := handler(t.Context(), &mdpworker.Request{UUID: strings.Trim(job, "-"), Body: testkit.Frames(job)})
					if err == nil {
						if string(reply[0]) != strings.Repeat(job, 1000) {
							t.Errorf("%s got %.10q", job, reply)
						}
						clear(reply[0]) // must not reach the cache
					}
				}()
			}
			testkit.Same(t, strings.Join(ran, " "), c.ran)
		})
	}
}

func TestIdempotentRepeatsWaitForTheFirst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		outcomes, runs := make(chan error), make(chan struct{}, 10)
		handler := mdpworker.Idempotent(func(context.Context, *mdpworker.Request) ([][]byte, error) {
			runs <- struct{}{}
			return testkit.Frames("reply"), <-outcomes
		}, mdpworker.CacheLimits{})
		results := make(chan error, 4)
		var callers sync.WaitGroup
		for range cap(results) {
			callers.Go(func() {
				_, err := handler(t.Context(), &mdpworker.Request{UUID: "a"})
				results <- err
			})
		}
		synctest.Wait()
		ended, cancel := context.WithCancel(t.Context())
		cancel()
		_, err := handler(ended, &mdpworker.Request{UUID: "a"})
		testkit.WantIs(t, err, context.Canceled)
		outcomes <- errors.New("the first fails, and one repeat takes over")
		testkit.WantError(t, <-results, "the first fails")
		outcomes <- nil
		callers.Wait()
		testkit.Must(t, errors.Join(<-results, <-results, <-results))
		testkit.Same(t, len(runs), 2)
	})
}
