package link_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
)

var now = time.Unix(1e9, 0)

func health(workers ...string) *link.Health {
	h := new(link.Health)
	for _, name := range workers {
		h.Join(name)
	}
	return h
}

func fail(h *link.Health, worker string, job link.Retry, times int) {
	for range times {
		h.Failed(worker, job, now)
	}
}

func TestRestsDoubleAndEndByThemselves(t *testing.T) {
	h, at := health("good", "bad"), now
	h.Succeeded("good", now)
	fail(h, "bad", link.Retry{}, 2)
	testkit.Same(t, h.Rest("bad", now), 0)
	for _, ms := range []int{250, 500, 1000, 2000, 4000, 8000, 16000, 30000, 30000} {
		rest := time.Duration(ms) * time.Millisecond
		h.Failed("bad", link.Retry{}, at)
		h.Failed("bad", link.Retry{}, at) // on another of its registrations
		testkit.Same(t, h.Rest("bad", at), rest)
		at = at.Add(rest)
		testkit.Same(t, h.Rest("bad", at), 0)
	}
	h.Succeeded("bad", at)
	testkit.Same(t, h.Failed("bad", link.Retry{}, at), false)
}

func TestNobodyRestsUnlessAnotherSucceeds(t *testing.T) {
	for name, happen := range map[string]func(*link.Health){
		"the other leaves":     func(h *link.Health) { h.Leave("good") },
		"the other fails too":  func(h *link.Health) { fail(h, "good", link.Retry{Again: true}, 3) },
		"its success is stale": func(h *link.Health) { h.Succeeded("good", now.Add(-time.Hour)) },
	} {
		h := health("good", "bad", "untried")
		h.Succeeded("good", now)
		fail(h, "bad", link.Retry{}, 3)
		before := h.Rest("bad", now)
		if happen(h); before == 0 || h.Rest("bad", now) != 0 {
			t.Errorf("%s: the rest went from %v to %v", name, before, h.Rest("bad", now))
		}
	}
}

func TestAJobThatFailsEverywhereRestsNobody(t *testing.T) {
	h := health("a", "b")
	h.Succeeded("b", now)
	fail(h, "a", link.Retry{}, 1)
	fail(h, "a", link.Retry{Again: true}, 100)
	testkit.Same(t, h.Rest("a", now), 0)
}

func TestFailuresByChanceSeldomRestAnyone(t *testing.T) {
	workers, random := []string{"a", "b", "c", "d"}, rand.New(rand.NewPCG(1, 2))
	h, rests := health(workers...), 0
	for i := range 100_000 {
		if at := now.Add(time.Duration(i) * time.Second); random.IntN(10) >= 3 {
			h.Succeeded(workers[i%4], at)
		} else if h.Failed(workers[i%4], link.Retry{}, at) {
			rests++
		}
	}
	if rests > 10 {
		t.Errorf("%d rests", rests)
	}
}

func TestHowLongARetryWaits(t *testing.T) {
	h := health("a", "a")
	avoidA, last := link.Retry{Again: true, Avoid: "a"}, link.Retry{Again: true, Last: true, Avoid: "c"}
	testkit.Same(t, h.Wait("a", avoidA, false), 0)
	testkit.Same(t, h.Wait("a", avoidA, true), time.Second)
	h.Join("b")
	testkit.Same(t, h.Wait("a", avoidA, false), time.Second)
	testkit.Same(t, h.Wait("b", avoidA, false), 0)
	testkit.Same(t, h.Wait("a", last, false), 0)
	fail(h, "a", link.Retry{}, 3)
	h.Leave("a")
	testkit.Same(t, h.Wait("a", avoidA, false), time.Minute)
	testkit.Same(t, h.Wait("a", last, false), time.Minute)
	testkit.Same(t, h.Wait("a", link.Retry{Last: true}, false), 0)
	fail(h, "b", link.Retry{}, 3)
	testkit.Same(t, h.Wait("a", avoidA, false), 0)
}
