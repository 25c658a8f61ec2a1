package store

import (
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// fillUp submits until the disk is full, in ever smaller jobs.
func fillUp(t testing.TB, s *Bolt) (ids []uuid.UUID) {
	t.Helper()
	for _, shape := range []struct{ jobs, size int }{{1, 300_000}, {200, 100}, {1, 5000}, {1, 1}} {
		batch := Submission{Service: "filler", Bodies: slices.Repeat([][][]byte{{make([]byte, shape.size)}}, shape.jobs)}
		for n := 0; shape.size < 300_000 || n < 3; n++ {
			receipt := s.Submit(t.Context(), []Submission{batch})[0]
			if receipt.Err != nil {
				wantIs(t, receipt.Err, ErrFull)
				break
			}
			ids = append(ids, receipt.IDs...)
		}
	}
	return ids
}

// checkFullDisk holds a store on a disk of a few megabytes to all that is
// promised of a full one. It ends with the disk full again.
func checkFullDisk(t testing.TB, s *Bolt) {
	t.Helper()
	keyed, brief := one("s", "keyed"), one("s", "brief")
	keyed.Key, brief.Keep = "k", time.Millisecond
	keyedID, briefID := submit(t, s, keyed), submit(t, s, brief)
	ids := fillUp(t, s)
	wantIs(t, s.Writable(t.Context()), ErrFull)
	testkit.Same(t, totalJobs(t, s), int64(len(ids)+2))
	testkit.Same(t, submit(t, s, keyed), keyedID)

	// A reply that does not fit is refused, without harm to its job or to one that does.
	huge := Outcome{ID: keyedID, Reply: [][]byte{make([]byte, 1<<20)}}
	wantIs(t, s.Settle(t.Context(), []Outcome{huge, {ID: briefID, Reply: testkit.Frames("fits")}}), ErrFull)
	wantState(t, s, keyedID, Pending)
	testkit.Until(t, "the timed close", func() bool { return errors.Is(errorOf(s.Job(t.Context(), briefID)), ErrNotFound) })

	// Replies use up their share of the reserve, and closes still work, in the costliest order.
	for _, id := range ids {
		if err := s.Settle(t.Context(), []Outcome{{ID: id, Reply: [][]byte{make([]byte, 20_000)}}}); err != nil {
			wantIs(t, err, ErrFull)
			break
		}
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(ids), func(i, j int) { ids[i], ids[j] = ids[j], ids[i] })
	must(t, s.Forget(t.Context(), ids))
	testkit.Until(t, "the store resumes by itself", func() bool { return s.Writable(t.Context()) == nil })
	must(t, s.Settle(t.Context(), []Outcome{huge}))
	if again := fillUp(t, s); len(again) < 100 {
		t.Fatalf("only %d jobs fit after the closes", len(again))
	}
}

// smallDisk lets the file grow to a limit.
func smallDisk(limit *atomic.Int64) hooks {
	h := realHooks()
	h.grow = func(file *os.File, more int64) (int64, error) {
		size, err := growFile(file, 0)
		if room := limit.Load() - size; err == nil && room < more {
			size, err = growFile(file, room)
			return size, errors.Join(err, syscall.ENOSPC)
		}
		return growFile(file, more)
	}
	return h
}

func TestFullDisk(t *testing.T) {
	t.Parallel()
	var limit atomic.Int64
	limit.Store(3 << 20)
	s, dir := openNew(t, smallDisk(&limit))
	checkFullDisk(t, s)
	must(t, s.Close())
	if size := int64(len(readFile(t, pathIn(dir)))); size > limit.Load() {
		t.Fatalf("the file has %d bytes, so a commit wrote outside the space set aside", size)
	}

	s = openAt(t, dir, smallDisk(&limit))
	fillUp(t, s)
	limit.Store(1 << 30)
	testkit.Until(t, "the store finds the new room", func() bool { return s.Writable(t.Context()) == nil })
	submit(t, s, one("s", strings.Repeat("x", 1<<20)))
	wantSound(t, s, dir)
}

func TestACapOnAddressesIsAFullDisk(t *testing.T) {
	t.Parallel()
	var lifted atomic.Bool
	dir, h := t.TempDir(), realHooks()
	h.mapSize = func(int64) int { return 0 }
	h.tryMapping = func(size int64) error {
		if size < 8<<20 || lifted.Load() { // enough to go from 2 MiB to 4, but not on to 8
			return tryMapping(size)
		}
		return syscall.ENOMEM
	}
	s := openAt(t, dir, h)
	checkFullDisk(t, s)
	wantError(t, s.Writable(t.Context()), "ulimit -v")
	tx, err := s.db.Begin(false)
	must(t, err)
	if tx.Size() >= 4<<20 {
		t.Errorf("%d bytes are in use, so the mapping has grown", tx.Size())
	}
	release(tx)
	lifted.Store(true)
	submit(t, s, one("s", strings.Repeat("x", 5<<20)))
	wantSound(t, s, dir)
}

func TestDiskUseFollowsLiveData(t *testing.T) {
	t.Parallel()
	s := openAt(t, t.TempDir(), realHooks())
	stuck := submit(t, s, one("stuck", "an old job that is retried for ever"))
	var settled Usage
	for round := 1; round <= 40; round++ {
		ids := submitMany(t, s, "s", 300)
		large := one("s", strings.Repeat("x", 100_000+round*3000))
		large.Key = strings.Repeat("k", round)
		ids = append(ids, submit(t, s, large))
		claimAll(t, s, "stuck")
		outcomes := []Outcome{{ID: stuck, Verdict: Retry, Attempt: round, Reason: "again"}}
		for _, id := range ids {
			outcomes = append(outcomes, Outcome{ID: id, Reply: testkit.Frames("reply")})
		}
		must(t, s.Settle(t.Context(), outcomes))
		must(t, s.Forget(t.Context(), ids))
		usage, err := s.Usage(t.Context())
		must(t, err)
		if round == 5 {
			settled = usage
		}
		if live := usage.Allocated - usage.Reusable; live > 16*pageSize || round > 5 && usage.Allocated > settled.Allocated+1<<20 {
			t.Fatalf("round %d: %+v, after %+v", round, usage, settled)
		}
	}
}
