package store

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// slowDisk holds a commit at the point where bbolt shows it but the store has
// not heard that it is synced.
type slowDisk struct {
	hold    atomic.Bool
	reached chan struct{}
	resume  chan struct{}
	commits atomic.Int64
}

func openSlow(t *testing.T) (*Bolt, *slowDisk) {
	d, h := &slowDisk{reached: make(chan struct{}), resume: make(chan struct{})}, realHooks()
	h.commit = func(tx *bbolt.Tx) error {
		err := tx.Commit()
		if d.commits.Add(1); d.hold.CompareAndSwap(true, false) {
			d.reached <- struct{}{}
			<-d.resume
		}
		return err
	}
	return openAt(t, t.TempDir(), h), d
}

// during runs check while the commit of write is held.
func (d *slowDisk) during(t *testing.T, write func() error, check func()) {
	t.Helper()
	d.hold.Store(true)
	done := make(chan error, 1)
	go func() { done <- write() }()
	testkit.Receive(t, "the commit", d.reached)
	func() {
		defer func() { d.resume <- struct{}{} }()
		check()
	}()
	must(t, testkit.Receive(t, "the write's end", done))
}

// queued has writes queue up in order behind a commit, and counts the commits that they then take.
func (d *slowDisk) queued(t *testing.T, s *Bolt, writes ...func() error) (errs []error, commits int64) {
	var wg sync.WaitGroup
	errs = make([]error, len(writes))
	d.during(t, func() error { return s.SetPaused(t.Context(), "s", true) }, func() {
		d.commits.Store(0)
		for i, write := range writes {
			wg.Go(func() { errs[i] = write() })
			testkit.Until(t, "the write is queued", func() bool { return len(s.requests) == i+1 })
		}
	})
	wg.Wait()
	return errs, d.commits.Load()
}

func TestReadsDoNotShowWhatIsNotSynced(t *testing.T) {
	s, disk := openSlow(t)
	id := submit(t, s, one("s", "request"))
	wantWait := func() {
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
		defer cancel()
		_, _, err := s.Reply(ctx, id)
		wantIs(t, err, context.DeadlineExceeded)
	}
	disk.during(t, func() error { return s.Settle(t.Context(), []Outcome{{ID: id}}) }, wantWait)
	wantState(t, s, id, Done)
	disk.during(t, func() error { return s.Forget(t.Context(), []uuid.UUID{id}) }, wantWait)
	wantIs(t, errorOf(s.Job(t.Context(), id)), ErrNotFound)
}

func TestClaimDoesNotWaitForACommitNorTakeItsJobs(t *testing.T) {
	s, disk := openSlow(t)
	old := submit(t, s, one("s", "synced"))
	var urgent uuid.UUID
	disk.during(t, func() (err error) {
		urgent, err = trySubmit(s, Submission{Service: "s", Priority: 5, Bodies: [][][]byte{{nil}}})
		return err
	}, func() { wantClaims(t, s, "s", old) })
	wantClaims(t, s, "s", urgent)
}

func TestAWokenJobIsClaimedOnceSyncedAndAheadOfLaterOnes(t *testing.T) {
	s, disk := openSlow(t)
	later := one("s", "delayed")
	later.Delay = time.Hour
	delayed, others := submit(t, s, later), submitMany(t, s, "s", 3)
	claimOne := func() {
		claims, err := s.Claim(t.Context(), "s", 1, 1)
		if must(t, err); len(claims) != 1 || claims[0].Job.ID != others[0] {
			t.Fatalf("claimed %+v", claims)
		}
		others = others[1:]
	}
	claimOne()
	disk.during(t, func() error { return errorOf(s.RetryNow(t.Context(), []uuid.UUID{delayed})) }, claimOne)
	wantClaims(t, s, "s", delayed, others[0])
}

func TestWritesShareACommitAndFailAlone(t *testing.T) {
	s, disk := openSlow(t)
	ids := submitMany(t, s, "s", 2)
	writes := []func() error{
		func() error { return errorOf(trySubmit(s, one("s", "new"))) },
		func() error { return s.Settle(t.Context(), []Outcome{{ID: ids[0]}}) },
		func() error {
			return s.writeOne(t.Context(), op{run: func(t *txn) error {
				t.setPaused("undone", true)
				panic("as on a bad page")
			}})
		},
		func() error { return errorOf(trySubmit(s, one(strings.Repeat("s", 40_000), ""))) },
		func() error { return s.Forget(t.Context(), ids[1:]) },
	}
	errs, commits := disk.queued(t, s, writes...)
	must(t, errors.Join(errs[0], errs[1], errs[4]))
	wantIs(t, errs[2], ErrDamaged)
	wantError(t, errs[3], "shorten it")
	testkit.Same(t, commits, 1)
	services, err := s.Services(t.Context())
	must(t, err)
	if len(services) != 1 || services[0].Counts != (Counts{Pending: 1, Done: 1}) {
		t.Errorf("the services are %+v", services)
	}
}

func TestLargeClosesAreSpreadOverCommits(t *testing.T) {
	s, disk := openSlow(t)
	large := Submission{Service: "s", Bodies: [][][]byte{{make([]byte, commitRemoves)}}}
	ids := append([]uuid.UUID{submit(t, s, large)}, submitMany(t, s, "s", 2)...)
	errs, commits := disk.queued(t, s,
		func() error { return s.Forget(t.Context(), ids[:2]) },
		func() error { return s.Forget(t.Context(), ids[2:]) })
	must(t, errors.Join(errs...))
	if left := totalJobs(t, s); commits < 2 || left != 0 {
		t.Errorf("%d commits left %d jobs", commits, left)
	}
}

// failIf returns a hook that calls fail instead while broken is set.
func failIf[T any](broken *atomic.Bool, hook func(T) error, fail func() error) func(T) error {
	return func(argument T) error {
		if broken.Load() {
			return fail()
		}
		return hook(argument)
	}
}

func TestNothingIsAcknowledgedOnTrustAfterAFailedSync(t *testing.T) {
	var broken atomic.Bool
	h := realHooks()
	h.commit = func(tx *bbolt.Tx) error {
		if err := tx.Commit(); err != nil || !broken.Load() {
			return err
		}
		return syscall.EIO // as from the sync of the meta page
	}
	h.resyncMeta = failIf(&broken, h.resyncMeta, func() error { return syscall.EIO })
	s, dir := openNew(t, h)
	old := submit(t, s, one("s", "old"))
	keyed := one("s", "in doubt")
	keyed.Key = "k"
	broken.Store(true)
	for range 2 { // The second time, bbolt has the key.
		wantIs(t, errorOf(trySubmit(s, keyed)), syscall.EIO)
	}
	wantIs(t, s.Forget(t.Context(), []uuid.UUID{{1}}), syscall.EIO)
	wantIs(t, s.Writable(t.Context()), syscall.EIO)
	wantIs(t, errorOf(s.Job(t.Context(), old)), syscall.EIO)

	broken.Store(false)
	testkit.Until(t, "the store resumes by itself", func() bool { return s.Writable(t.Context()) == nil })
	wantClaims(t, s, "s", old, submit(t, s, keyed)) // The job in doubt is stored exactly once.
	wantSound(t, s, dir)
}

func TestReadsGoOnWhileDataCannotBeWritten(t *testing.T) {
	var broken atomic.Bool
	h := realHooks()
	h.commit = failIf(&broken, h.commit, func() error { return &os.PathError{Op: "write", Path: "/private/path", Err: syscall.EIO} })
	s := openAt(t, t.TempDir(), h)
	id := submit(t, s, one("s", "request"))
	broken.Store(true)
	err := s.Settle(t.Context(), []Outcome{{ID: id}})
	if wantIs(t, err, syscall.EIO); strings.Contains(err.Error(), "private") {
		t.Errorf("the error shows a path: %v", err)
	}
	wantIs(t, s.Writable(t.Context()), syscall.EIO)
	wantState(t, s, id, Pending)
	broken.Store(false)
	testkit.Until(t, "the store resumes by itself", func() bool { return s.Writable(t.Context()) == nil })
	succeed(t, s, id, "reply")
	wantState(t, s, id, Done)
}

func TestATransactionThatCannotEndHangsNothing(t *testing.T) {
	var broken atomic.Bool
	h := realHooks()
	h.commit = failIf(&broken, h.commit, func() error { panic("a bad page") })
	h.rollback = failIf(&broken, h.rollback, func() error { panic("a bad list of pages") })
	s, dir := openNew(t, h)
	id := submit(t, s, one("s", "request"))
	broken.Store(true)
	for range 2 {
		wantIs(t, s.Forget(t.Context(), []uuid.UUID{id}), ErrDamaged)
	}
	wantState(t, s, id, Pending)
	wantError(t, s.Writable(t.Context()), "--salvage")
	wantIs(t, s.Close(), ErrDamaged)
	wantSound(t, nil, dir)
}

func TestClockJumpsChangeNoOrderAndStrandNoJob(t *testing.T) {
	var offset atomic.Int64
	h := realHooks()
	h.now = func() time.Time { return time.Now().Add(time.Duration(offset.Load())) }
	s, dir := openNew(t, h)
	later := one("s", "later")
	later.Delay = 24 * time.Hour
	delayed := submit(t, s, later)
	want := []uuid.UUID{delayed, submit(t, s, one("s", "first"))}
	offset.Store(-int64(1000 * time.Hour))
	want = append(want, submit(t, s, one("s", "second")))
	must(t, s.Close())
	s = openAt(t, dir, h)
	want = append(want, submit(t, s, one("s", "third")))
	offset.Store(int64(25 * time.Hour))
	testkit.Until(t, "the jump is noticed", func() bool {
		job, err := s.Job(t.Context(), delayed)
		return err == nil && job.State == Pending
	})
	wantClaims(t, s, "s", want...)
}

func TestIDsRiseAndAreVersion7(t *testing.T) {
	source, now := newIDSource(), time.Now()
	var last uuid.UUID
	tails := map[[8]byte]bool{}
	for i := range 20_000 { // More than a millisecond's counter holds, by a clock that runs backwards.
		id := source.next(now.Add(-time.Duration(i) * time.Microsecond))
		if slices.Compare(id[:], last[:]) <= 0 || id.Version() != 7 || id.Variant() != uuid.RFC4122 || tails[[8]byte(id[8:])] {
			t.Fatalf("%v follows %v", id, last)
		}
		last, tails[[8]byte(id[8:])] = id, true
	}
	if at := time.Unix(last.Time().UnixTime()); at.Sub(now).Abs() > 10*time.Millisecond {
		t.Errorf("the ID's time is %v, want %v", at, now)
	}
}

func pagesWritten(s *Bolt) int64 { return s.db.Stats().TxStats.PageAlloc / pageSize }

func TestSmallChangesWriteFewPages(t *testing.T) {
	s := openAt(t, t.TempDir(), realHooks())
	batch := Submission{Service: "batch", Key: "k", Bodies: slices.Repeat([][][]byte{{{1}}}, 10_000)}
	inBatch := submit(t, s, batch)
	large := submit(t, s, one("large", strings.Repeat("x", 4<<20)))
	for name, work := range map[string]func(){
		"a submit beside a large body": func() { submit(t, s, one("s", "small")) },
		"a close in a keyed batch":     func() { must(t, s.Forget(t.Context(), []uuid.UUID{inBatch})) },
		"a retry of a large body": func() {
			claimAll(t, s, "large")
			must(t, s.Settle(t.Context(), []Outcome{{ID: large, Verdict: Retry, Attempt: 1}}))
		},
	} {
		before := pagesWritten(s)
		work()
		if pages := pagesWritten(s) - before; pages == 0 || pages > 24 {
			t.Errorf("%s wrote %d pages", name, pages)
		}
	}
}
