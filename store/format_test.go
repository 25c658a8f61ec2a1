package store

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// Each sample was written by the release that brought its format, and must never
// be written again. A new format gets a sample of its own.
func sampleOfFormat(t *testing.T, format int) (dir string) {
	packed, err := gzip.NewReader(bytes.NewReader(readFile(t, fmt.Sprintf("../testdata/format%d.db.gz", format))))
	must(t, err)
	data, err := io.ReadAll(packed)
	must(t, err)
	return dirWith(t, data)
}

var newSample = flag.String("write-sample", "", "write a sample of the current format to this new file")

var (
	sampleTime    = time.Date(2026, time.January, 2, 3, 4, 5, 6000, time.UTC).Local()
	sampleRequest = testkit.Frames("first", "", "\x00\xff", strings.Repeat("several chunks ", 200))
	sampleSingle  = Submission{
		Service: "s\xff", Bodies: [][][]byte{sampleRequest}, Key: "k\x00", Priority: -7, TTL: 9 * time.Hour,
		Timeout: time.Minute, MaxAttempts: 5, Keep: time.Hour, Envelope: true, Tick: Tick{Name: "nightly", At: sampleTime},
	}
	sampleBatch = Submission{Service: "batch", Key: "all", Bodies: slices.Repeat([][][]byte{{[]byte("b")}}, 6)}
)

func sampleHooks() hooks {
	h := realHooks()
	h.now = func() time.Time { return sampleTime }
	return h
}

// sampleDir stores a job in each state, keys, a pause and a tick.
func sampleDir(t *testing.T) string {
	s, dir := openNew(t, sampleHooks())
	submit(t, s, sampleSingle)
	submit(t, s, sampleBatch)
	ids := claimAll(t, s, "batch")
	must(t, s.Settle(t.Context(), []Outcome{
		{ID: ids[0], Attempt: 1, Verdict: Succeed, Reply: testkit.Frames("the reply", "")},
		{ID: ids[1], Attempt: 1, Verdict: Fail, Reason: "for good"},
		{ID: ids[2], Attempt: 1, Verdict: Retry, Reason: "too slow", TimedOut: true, Delay: time.Hour},
		{ID: ids[3], Attempt: 1, Verdict: Unclaim},
	})) // The fifth is still running.
	must(t, errors.Join(s.Forget(t.Context(), ids[5:]), s.SetPaused(t.Context(), "paused", true), s.Close()))
	return dir
}

// checkSample holds a store to what sampleDir stored.
func checkSample(t *testing.T, dir string) {
	t.Helper()
	s := openAt(t, dir, sampleHooks())
	if tick, err := s.LastTick(t.Context(), "nightly"); err != nil || !tick.Equal(sampleTime) {
		t.Errorf("the tick is %v, %v", tick, err)
	}
	again := sampleSingle
	again.Tick = Tick{}
	single := submit(t, s, again)
	ids := s.Submit(t.Context(), []Submission{sampleBatch})[0].IDs
	at := sampleTime
	for i, want := range []Job{
		{State: Done, Attempts: 1, Size: 10, RunAt: at, StartedAt: at, FinishedAt: at},
		{State: Failed, Attempts: 1, Size: 1, RunAt: at, StartedAt: at, FinishedAt: at, LastError: "for good"},
		{State: Scheduled, Attempts: 1, Size: 1, RunAt: at.Add(time.Hour), StartedAt: at, Timeouts: 1, LastError: "too slow"},
		{State: Pending, Size: 1, RunAt: at},
		{State: Pending, Attempts: 1, Size: 1, RunAt: at, StartedAt: at},
	} {
		want.ID, want.Service, want.Key, want.CreatedAt = ids[i], "batch", "all", at
		testkit.Same(t, wantState(t, s, ids[i], want.State), want)
	}
	_, reply, _ := s.Reply(t.Context(), ids[0])
	testkit.Same(t, testkit.Strings(reply), []string{"the reply", ""})
	services, err := s.Services(t.Context())
	must(t, err)
	testkit.Same(t, services, []Service{
		{Name: "batch", Counts: Counts{Scheduled: 1, Pending: 2, Done: 1, Failed: 1}, Bytes: 14, WaitingSince: at},
		{Name: "paused", Paused: true},
		{Name: "s\xff", Counts: Counts{Pending: 1}, Bytes: 3007, WaitingSince: at},
	})
	claims, err := s.Claim(t.Context(), "s\xff", 5, 1<<20)
	must(t, err)
	testkit.Same(t, claims, []Claim{{Body: sampleRequest, Job: Job{
		Token: claims[0].Job.Token, ID: single, Service: "s\xff", State: Running, Key: "k\x00", Priority: -7, Timeout: time.Minute, MaxAttempts: 5, Keep: time.Hour,
		Envelope: true, Attempts: 1, Size: 3007, CreatedAt: at, RunAt: at, StartedAt: at, ExpiresAt: at.Add(9 * time.Hour),
	}}})
	wantClaims(t, s, "batch", ids[3], ids[4], submit(t, s, one("batch", "new")))
	wantSound(t, s, dir)
}

func TestCurrentFormat(t *testing.T) {
	checkSample(t, sampleDir(t))
	dir := linkedSample(t)
	if *newSample != "" {
		file, err := os.OpenFile(*newSample, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		must(t, err)
		packed := gzip.NewWriter(file)
		_, err = packed.Write(readFile(t, pathIn(dir)))
		must(t, errors.Join(err, packed.Close(), file.Close()))
	}
	checkLinkedSample(t, dir)
}

func TestFormat2StillOpens(t *testing.T) { checkLinkedSample(t, sampleOfFormat(t, 2)) }

func TestFormat1StillOpens(t *testing.T) { checkSample(t, sampleOfFormat(t, 1)) }

func formatOf(t *testing.T, dir string) (format uint64) {
	must(t, withSource(dir, func(s *source) error {
		format = s.format
		return nil
	}))
	return format
}

func TestToolsReadFormat1AndLeaveItAsItIs(t *testing.T) {
	dir, saved, backup := sampleOfFormat(t, 1), t.TempDir(), filepath.Join(t.TempDir(), "backup")
	before, want := readFile(t, pathIn(dir)), exported(t, dir)
	must(t, errors.Join(errorOf(Backup(t.Context(), dir, backup, false, nil)), errorOf(Salvage(t.Context(), dir, saved, nil))))
	if !bytes.Equal(before, readFile(t, pathIn(dir))) || formatOf(t, backup) != 1 || want.Total != 6 {
		t.Errorf("the file was changed, or its %d jobs are not all", want.Total)
	}
	must(t, errorOf(Compact(t.Context(), dir, nil)))
	for _, path := range []string{backup, saved, dir} {
		wantContents(t, path, want)
	}
}

func TestTheUpgradeIsOneSmallCommitThatMayFail(t *testing.T) {
	dir, h := sampleOfFormat(t, 1), sampleHooks()
	want := exported(t, dir)
	h.commit = func(*bbolt.Tx) error { return syscall.EIO }
	wantError(t, errorOf(open(t.Context(), dir, Options{}, h)), "upgrading to format 2")
	testkit.Same(t, formatOf(t, dir), 1)
	wantContents(t, dir, want)

	h.commit = func(tx *bbolt.Tx) error { return errors.Join(tx.Commit(), syscall.EIO) } // as if killed just after
	wantIs(t, errorOf(open(t.Context(), dir, Options{}, h)), syscall.EIO)
	testkit.Same(t, formatOf(t, dir), 2)
	wantContents(t, dir, want)
	checkSample(t, dir)

	dir, _ = storedJobs(t, 5000) // Plain jobs are the same in both formats.
	editTables(t, dir, nil, func(tx *bbolt.Tx) (err error) {
		for _, name := range tableNames[format1Tables:] {
			err = errors.Join(err, tx.DeleteBucket(name))
		}
		return errors.Join(err, tx.Bucket(tableNames[headerTable]).Put(formatKey, seal(headerTable, formatKey, []byte{1})))
	})
	s := openAt(t, dir, realHooks())
	if pages := pagesWritten(s); pages == 0 || pages > 4 || totalJobs(t, s) != 5000 {
		t.Errorf("the upgrade wrote %d pages", pages)
	}
}

func TestPlainRecordsAreAsInFormat1(t *testing.T) {
	must(t, withSource(sampleOfFormat(t, 1), func(s *source) error {
		return s.view(func(v *view) error {
			return v.each(t.Context(), jobsTable, func(key, value []byte) error {
				r, _ := openRecord(key, value)
				testkit.Same(t, seal(jobsTable, key, r.append(nil)), value)
				return nil
			})
		})
	}))
}
