package store

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// The sample was written by the first release, and must never be written again.
// A new format gets a sample of its own, from sampleDir.
const samplePath = "../testdata/format1.db.gz"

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
		ID: single, Service: "s\xff", State: Running, Key: "k\x00", Priority: -7, Timeout: time.Minute, MaxAttempts: 5, Keep: time.Hour,
		Envelope: true, Attempts: 1, Size: 3007, CreatedAt: at, RunAt: at, StartedAt: at, ExpiresAt: at.Add(9 * time.Hour),
	}}})
	wantClaims(t, s, "batch", ids[3], ids[4], submit(t, s, one("batch", "new")))
	wantSound(t, s, dir)
}

func TestCurrentFormat(t *testing.T) {
	dir := sampleDir(t)
	if *newSample != "" {
		file, err := os.OpenFile(*newSample, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
		must(t, err)
		packed := gzip.NewWriter(file)
		_, err = packed.Write(readFile(t, pathIn(dir)))
		must(t, errors.Join(err, packed.Close(), file.Close()))
	}
	checkSample(t, dir)
}

func TestFormat1StillOpens(t *testing.T) {
	packed, err := gzip.NewReader(bytes.NewReader(readFile(t, samplePath)))
	must(t, err)
	data, err := io.ReadAll(packed)
	must(t, err)
	dir := t.TempDir()
	must(t, os.WriteFile(pathIn(dir), data, fileMode))
	checkSample(t, dir)
}
