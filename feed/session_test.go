package feed_test

import (
	"context"
	"crypto/sha256"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
)

// lossyFeed is a feed of any keys that loses what the test tells it to.
type lossyFeed struct {
	endpoint  string
	do        func(func())
	snapshots atomic.Int64
	frozen    atomic.Bool

	// On the loop.
	publisher *socket.Socket
	chain     *chp.Chain
	values    map[string][]byte
	// midSnapshot runs once, and may change what the snapshot is about to send.
	midSnapshot func(sending map[string][]byte)
}

func startLossyFeed(t testing.TB) *lossyFeed {
	at, err := chp.EndpointsOf(testkit.FreeEndpoint(t))
	testkit.Must(t, err)
	f := &lossyFeed{endpoint: at.Snapshot, chain: chp.NewChain(1), values: map[string][]byte{}}
	loop, _ := testkit.Loop(t, func(loop *socket.Loop) {
		var router *socket.Socket
		router, err = loop.Listen(at.Snapshot, socket.Options{Type: socket.Router, OnMessage: func(m socket.Message) {
			for _, answer := range f.answer(string(m.Frames[1]), string(m.Frames[2])) {
				_ = router.Send(answer.AppendFrames(m.Frames[:1:1]))
			}
		}})
		testkit.Must(t, err)
		f.publisher, err = loop.Listen(at.Publisher, socket.Options{Type: socket.Pub, SendQueue: 1 << 20})
		testkit.Must(t, err)
		loop.Every(20*time.Millisecond, func() { f.send(chp.Message{Key: chp.Heartbeat}) })
	})
	f.do = func(work func()) { testkit.Must(t, loop.Do(t.Context(), work)) }
	return f
}

func (f *lossyFeed) answer(command, subtree string) (answers []chp.Message) {
	if f.frozen.Load() {
		return nil
	}
	if command == chp.AskLatest {
		return []chp.Message{{Key: chp.Latest, Sequence: f.chain.Latest(subtree)}}
	}
	f.snapshots.Add(1)
	sequence, sending := f.chain.Sequence(), maps.Clone(f.values)
	if f.midSnapshot != nil {
		f.midSnapshot(sending)
		f.midSnapshot = nil
	}
	for key, value := range sending {
		if strings.HasPrefix(key, subtree) {
			answers = append(answers, chp.Message{Key: key, Value: value})
		}
	}
	return append(answers, chp.Message{Key: chp.EndSnapshot, Sequence: sequence})
}

func (f *lossyFeed) send(m chp.Message) {
	if !f.frozen.Load() {
		_ = f.publisher.Send(m.Frames())
	}
}

// set changes a key, and leaves sending the update to the caller.
func (f *lossyFeed) set(key, value string) chp.Message {
	f.values[key] = []byte(value)
	return f.chain.Next(key, []byte(value))
}

func TestLossInASubtreeIsNoticed(t *testing.T) {
	t.Parallel()
	f, got := startLossyFeed(t), newRecorder()
	subscribe(t, configFor(t, f.endpoint), feed.Options{Subtree: feed.JobsOf("a"), Handler: got.handle})
	f.do(func() {
		f.set("/jobs/b/1", "lost, but not ours")
		f.send(f.set("/jobs/a/1", "x"))
		f.send(chp.Message{Key: "/jobs/a/1", Sequence: 1, Value: []byte("old")})
		f.send(f.set("/jobs/a/2", "x"))
	})
	got.expect(t, "/jobs/a/1", "x")
	got.expect(t, "/jobs/a/2", "x")
	testkit.Same(t, f.snapshots.Load(), 1)

	f.do(func() {
		f.set("/jobs/a/1", "lost")
		f.send(f.set("/jobs/a/2", "y"))
	})
	got.expect(t, "/jobs/a/1", "lost")
	got.expect(t, "/jobs/a/2", "y")

	f.do(func() { f.set("/jobs/a/1", "lost, and the last") })
	got.expect(t, "/jobs/a/1", "lost, and the last")
}

func TestLossDuringASnapshotIsNoticed(t *testing.T) {
	t.Parallel()
	f := startLossyFeed(t)
	f.do(func() {
		f.midSnapshot = func(map[string][]byte) {
			f.set("/jobs/a/1", "lost")
			f.send(f.set("/jobs/a/2", "x"))
		}
	})
	testkit.Same(t, len(subscribe(t, configFor(t, f.endpoint), feed.Options{Subtree: feed.Jobs}).All()), 2)
}

func TestJobThatMovesDuringASnapshotHasNotGone(t *testing.T) {
	t.Parallel()
	f, got := startLossyFeed(t), newRecorder()
	f.do(func() { f.set("/jobs/a/1", "x") })
	subscribe(t, configFor(t, f.endpoint), feed.Options{Handler: got.handle})
	got.expect(t, "/jobs/a/1", "x at first")
	var late chp.Message
	f.do(func() {
		f.midSnapshot = func(sending map[string][]byte) {
			clear(sending)
			late = f.set("/jobs/a/1", "moved")
		}
		f.chain.Break()
	})
	testkit.Until(t, "the next snapshot is sent", func() bool { return f.snapshots.Load() > 1 })
	f.do(func() { f.send(late) })
	got.expect(t, "/jobs/a/1", "moved")
}

func TestFrozenServerIsLeft(t *testing.T) {
	t.Parallel()
	first, second, got := startLossyFeed(t), startLossyFeed(t), newRecorder()
	subscribe(t, configFor(t, first.endpoint, second.endpoint), feed.Options{Handler: got.handle, Timeout: 2 * time.Second})
	second.do(func() { second.send(second.set("/jobs/a/1", "x")) })
	first.frozen.Store(true)
	got.expect(t, "/jobs/a/1", "x")
}

func TestParallelHandlersKeepEachKeyInOrder(t *testing.T) {
	t.Parallel()
	const keys, rounds = 100, 20
	var last [keys]int // unguarded, so that the race detector sees two handlers on one key
	var handled, inside atomic.Int64
	overlapped := make(chan struct{})
	overlap := sync.OnceFunc(func() { close(overlapped) })
	f := startLossyFeed(t)
	subscribe(t, configFor(t, f.endpoint), feed.Options{Parallel: 4, Handler: func(ctx context.Context, u feed.Update) error {
		if inside.Add(1) == 4 {
			overlap()
		}
		select {
		case <-overlapped:
		case <-ctx.Done():
		}
		key, err := strconv.Atoi(strings.TrimPrefix(u.Key, "/jobs/a/"))
		if last[key]++; string(u.Value) != strconv.Itoa(last[key]) {
			t.Errorf("update %d of %s is %s", last[key], u.Key, u.Value)
		}
		handled.Add(1)
		return err
	}})
	f.do(func() {
		for i := range keys * rounds {
			f.send(f.set(fmt.Sprint("/jobs/a/", i%keys), strconv.Itoa(i/keys+1)))
		}
	})
	testkit.Until(t, "all are handled", func() bool { return handled.Load() == keys*rounds })
}

// BenchmarkHandlers measures updates a second over a real socket, for handlers
// that do nothing, compute, or wait as for a database.
func BenchmarkHandlers(b *testing.B) {
	var block [32 << 10]byte
	for _, work := range []struct {
		name string
		do   func()
	}{{"empty", func() {}}, {"compute", func() { sha256.Sum256(block[:]) }}, {"wait", func() { time.Sleep(time.Millisecond) }}} {
		for _, parallel := range []int{1, 2, 16} {
			b.Run(fmt.Sprintf("%s/parallel=%d", work.name, parallel), func(b *testing.B) {
				f, padding := startLossyFeed(b), strings.Repeat("x", 256)
				var pending sync.WaitGroup
				subscribe(b, configFor(b, f.endpoint), feed.Options{Parallel: parallel, Handler: func(context.Context, feed.Update) error {
					work.do()
					pending.Done()
					return nil
				}})
				const burst = 2000
				for round := 0; b.Loop(); round++ {
					pending.Add(burst)
					f.do(func() {
						for i := range burst {
							f.send(f.set("/jobs/a/"+strconv.Itoa(i), padding+strconv.Itoa(round)))
						}
					})
					pending.Wait()
				}
				b.ReportMetric(float64(b.N*burst)/b.Elapsed().Seconds(), "updates/s")
			})
		}
	}
}
