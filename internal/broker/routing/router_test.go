package routing_test

import (
	"fmt"
	"log/slog"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
)

// recorder is the origin of every request, and the codec of every worker.
type recorder struct {
	routing.Unheeded

	t      *testing.T
	open   map[*routing.Request]bool // submitted and not ended; true once a worker has died with it
	holds  map[*routing.Worker]*routing.Request
	broken *routing.Worker // sends to it fail
	sentTo *routing.Worker
}

func (*recorder) SendHeartbeat(*routing.Worker) error      { return nil }
func (c *recorder) Replied(r *routing.Request, _ [][]byte) { c.Lost(r, link.Unsent) }

func (c *recorder) Lost(r *routing.Request, _ link.Loss) {
	if _, open := c.open[r]; !open {
		c.t.Fatal("a request ended twice")
	}
	delete(c.open, r)
}

func (c *recorder) SendRequest(w *routing.Worker, _ []byte, _ [][]byte) error {
	if c.sentTo = w; w == c.broken {
		return socket.ErrNoPeer
	}
	return nil
}

func (c *recorder) Started(r *routing.Request, _ link.Worker) { c.holds[c.sentTo] = r }

// The loop does not run, so nothing expires, and no request is given the second
// death after which it would wait on a timer.
func TestInvariantsHoldThroughRandomEvents(t *testing.T) {
	loop, err := socket.NewLoop(nil)
	testkit.Must(t, err)
	defer loop.Close()
	router := routing.New(loop, routing.Config{MaxQueued: 8, MaxQueuedBytes: 1 << 20, MaxServices: 2, Log: slog.New(slog.DiscardHandler)})
	c := &recorder{t: t, open: map[*routing.Request]bool{}, holds: map[*routing.Worker]*routing.Request{}}
	set, random, body := router.NewWorkerSet(time.Hour), rand.New(rand.NewPCG(1, 2)), testkit.Frames("x")
	for step := range 20_000 {
		id, service := fmt.Append(nil, random.IntN(4)), fmt.Sprint(random.IntN(3))
		switch w, event := set.Heard(id), random.IntN(20); {
		case event == 0:
			router.SetActive(random.IntN(4) > 0)
		case event < 10:
			r := &routing.Request{Origin: c, Address: id, Body: body}
			c.open[r] = false
			router.Submit(service, r)
		case w == nil:
			set.Add(&routing.Worker{ID: id, Codec: c}, service)
		case event == 10:
			c.broken = w
		case !w.Busy():
			set.Leave(w)
		case event < 13 && !c.open[c.holds[w]]:
			c.open[c.holds[w]] = true
			set.Remove(w)
		default:
			set.Reply(w, body, event == 13)
		}
		stats, queued, busy := router.Stats(), 0, 0
		for _, s := range stats.Services {
			queued, busy = queued+s.Queued, busy+s.Busy
			if idle := s.Workers - s.Busy; s.Queued > 0 && (idle > 0 || !stats.Active) || s.Queued+s.Workers == 0 ||
				stats.Active && router.Capacity(s.Name).Idle != idle {
				t.Fatalf("step %d: %+v, with capacity %+v", step, stats, router.Capacity(s.Name))
			}
		}
		if queued+busy != len(c.open) || queued > router.MaxQueued || stats.QueuedBytes != int64(queued)*routing.MemorySize(body) {
			t.Fatalf("step %d: %d requests are open, with %+v", step, len(c.open), stats)
		}
	}
	for _, cause := range []string{"passive", "queue_full", "too_large"} {
		if router.Stats().Drops[cause] == 0 {
			t.Errorf("no event led to the drop %s", cause)
		}
	}
}
