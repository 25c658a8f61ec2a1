package store

import (
	"errors"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func take(t testing.TB, s *Bolt, service string, limit int, lease time.Duration) []Claim {
	t.Helper()
	taken, err := s.Take(t.Context(), storage.ClaimRequest{Service: service, Limit: limit, MaxBytes: 1 << 30, Lease: lease})
	must(t, err)
	return taken.Claims
}

func renew(t testing.TB, s *Bolt, job Job, renewal storage.Renewal) storage.ClaimStatus {
	t.Helper()
	renewal.ID, renewal.Token = job.ID, job.Token
	renewed, err := s.Renew(t.Context(), []storage.Renewal{renewal})
	must(t, err)
	return renewed[0].Status
}

func inspect(t testing.TB, s *Bolt, id uuid.UUID) storage.Detail {
	t.Helper()
	detail, err := s.Inspect(t.Context(), id)
	must(t, err)
	return detail
}

// crashed returns a copy of a store's directory as a kill would leave it.
func crashed(t testing.TB, s *Bolt) (dir string) {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	return dirWith(t, readFile(t, s.file.Name()))
}

// movableClock returns hooks whose clock is ahead by an offset.
func movableClock() (hooks, *atomic.Int64) {
	h, offset := realHooks(), new(atomic.Int64)
	h.now = func() time.Time { return time.Now().Add(time.Duration(offset.Load())) }
	return h, offset
}

// catchUp returns once the moves that the clock has made due are made.
func catchUp(t testing.TB, s *Bolt) { must(t, s.SetPaused(t.Context(), "none", false)) }

func TestLeasedClaimsOutliveACrashUntilAdoptedOrLapsed(t *testing.T) {
	h, offset := movableClock()
	s, _ := openNew(t, h)
	ids := submitMany(t, s, "s", 4)
	claims := take(t, s, "s", 3, time.Minute)
	must(t, s.Settle(t.Context(), []Outcome{{ID: ids[0], Token: claims[0].Job.Token, Verdict: Snooze}}))
	renew(t, s, claims[1].Job, storage.Renewal{Worker: "w", Checkpoint: new("half")})

	offset.Store(int64(time.Hour)) // The lease counts from the start.
	dir := crashed(t, s)
	s = openAt(t, dir, h)
	testkit.Same(t, wantState(t, s, ids[2], Running), claims[2].Job)
	taken, err := s.Take(t.Context(), storage.ClaimRequest{Service: "s", Limit: 9, MaxBytes: 1 << 20, Room: 3})
	if must(t, err); len(taken.Claims) != 1 || taken.Claims[0].Job.ID != ids[0] {
		t.Errorf("beside two claims with no owner, a room of three took %+v", taken)
	}
	wantClaims(t, s, "s", ids[3])
	must(t, s.Settle(t.Context(), []Outcome{{ID: ids[1], Attempt: 1, Verdict: Fail}})) // It has no owner yet.
	testkit.Same(t, renew(t, s, claims[1].Job, storage.Renewal{}), storage.Current)

	offset.Add(int64(2 * time.Minute))
	catchUp(t, s)
	if detail := inspect(t, s, ids[1]); detail.Job.State != Running || detail.Job.Worker != "w" || detail.Checkpoint != "half" {
		t.Errorf("the adopted job is %+v", detail)
	}
	testkit.Same(t, renew(t, s, claims[2].Job, storage.Renewal{}), storage.Lost)
	testkit.Same(t, inspect(t, s, ids[2]).History[0].Result, storage.ResultLost)
	wantClaims(t, s, "s", ids[2])
	wantSound(t, s, dir)
}

func TestAJobThatKillsTheMachineLetsOthersGoAndIsCapped(t *testing.T) {
	h, offset := movableClock()
	s, _ := openNew(t, h)
	killer := one("s", "killer")
	killer.MaxAttempts = 4
	id, other := submit(t, s, killer), submit(t, s, one("s", "other"))
	for round, want := range []State{Pending, Pending, Scheduled, Failed} {
		offset.Add(int64(time.Minute))
		catchUp(t, s)
		if round == 2 {
			testkit.Same(t, take(t, s, "s", 1, 0)[0].Job.ID, other)
			succeed(t, s, other, "")
		}
		job := take(t, s, "s", 1, 0)[0].Job
		renew(t, s, job, storage.Renewal{Worker: "w"}) // so that it is written
		s = openAt(t, crashed(t, s), h)
		if testkit.Same(t, job.ID, id); wantState(t, s, id, want).Attempts != round+1 {
			t.Errorf("attempt %d was not counted", round+1)
		}
	}
	succeed(t, s, id, "late")
	wantState(t, s, id, Done)
}

func TestRenewalsWriteOnlyWhatHasChanged(t *testing.T) {
	s, disk := openSlow(t)
	submitMany(t, s, "s", 100)
	disk.commits.Store(0)
	job := take(t, s, "s", 100, time.Minute)[0].Job
	testkit.Same(t, disk.commits.Swap(0), 1)
	for _, renewal := range []storage.Renewal{{Worker: "w"}, {Lease: time.Hour}, {Checkpoint: new("a")}, {Checkpoint: new("")}} {
		for _, want := range []int64{1, 0} {
			renewal.Progress = new("moving")
			testkit.Same(t, renew(t, s, job, renewal), storage.Current)
			testkit.Same(t, disk.commits.Swap(0), want)
		}
	}
}

func TestALeasedClaimThatCannotBeWrittenIsUndone(t *testing.T) {
	var broken atomic.Bool
	h := realHooks()
	h.commit = failIf(&broken, h.commit, func() error { return syscall.EIO })
	s, _ := openNew(t, h)
	ids := submitMany(t, s, "s", 2)
	broken.Store(true)
	wantIs(t, errorOf(s.Take(t.Context(), storage.ClaimRequest{Service: "s", Limit: 1, Lease: time.Minute})), syscall.EIO)
	testkit.Same(t, wantState(t, s, ids[0], Pending).Attempts, 0)
	wantClaims(t, s, "s", ids...)
}

func TestLeasesGoOnWhenTheDiskIsFull(t *testing.T) {
	var limit atomic.Int64
	limit.Store(2 << 20)
	s, dir := openNew(t, smallDisk(&limit))
	ids := fillUp(t, s)
	job := take(t, s, "filler", 1, time.Minute)[0].Job
	testkit.Same(t, renew(t, s, job, storage.Renewal{Worker: "w", Checkpoint: new("small")}), storage.Current)
	must(t, errorOf(s.Cancel(t.Context(), ids[:1])))
	testkit.Same(t, renew(t, s, job, storage.Renewal{}), storage.Cancelled)
	wantSound(t, s, dir)
}

func TestDamagedClaimsAndDetailsCostNoJob(t *testing.T) {
	for _, in := range []table{claimsTable, historiesTable, checkpointsTable, valuesTable} {
		t.Run(in.String(), func(t *testing.T) {
			t.Parallel()
			s, dir := openNew(t, realHooks())
			id, saved := submit(t, s, one("s", "request")), t.TempDir()
			job := take(t, s, "s", 1, time.Hour)[0].Job
			renew(t, s, job, storage.Renewal{Checkpoint: new(strings.Repeat("c", 3000))})
			must(t, s.Settle(t.Context(), []Outcome{{ID: id, Token: job.Token, Verdict: Retry, Reason: "again"}}))
			job = take(t, s, "s", 1, time.Hour)[0].Job
			must(t, errors.Join(s.SetValue(t.Context(), "name", []byte("value")), s.Close()))
			damageValue(t, dir, in, nil)
			wantIs(t, errorOf(Check(t.Context(), dir, nil)), ErrDamaged)
			must(t, errorOf(Salvage(t.Context(), dir, saved, nil)))
			wantSound(t, nil, saved)

			for _, dir := range []string{dir, saved} {
				s = openAt(t, dir, realHooks())
				detail := inspect(t, s, id)
				value, err := s.Value(t.Context(), "name")
				must(t, err)
				for kept, is := range map[table]bool{
					claimsTable: detail.Job == job, historiesTable: len(detail.History) == 1,
					checkpointsTable: len(detail.Checkpoint) == 3000, valuesTable: value != nil,
				} {
					if is == (kept == in) {
						t.Errorf("the %v are kept: %v", kept, is)
					}
				}
				succeed(t, s, id, "reply")
				must(t, errors.Join(s.Forget(t.Context(), []uuid.UUID{id}), s.SetValue(t.Context(), "name", nil)))
				wantSound(t, s, dir)
			}
		})
	}
}
