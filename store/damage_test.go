package store

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// damageValue damages the first value in a table whose key starts with prefix.
func damageValue(t *testing.T, dir string, in table, prefix []byte) {
	t.Helper()
	editTables(t, dir, nil, func(tx *bbolt.Tx) error {
		bucket := tx.Bucket(tableNames[in])
		key, value := bucket.Cursor().Seek(prefix)
		if key == nil || !bytes.HasPrefix(key, prefix) {
			return fmt.Errorf("there is nothing to damage among the %v", in)
		}
		value = bytes.Clone(value)
		value[len(value)/2] ^= 4
		return bucket.Put(key, value)
	})
}

func wantDamaged(t *testing.T, s *Bolt, id uuid.UUID) {
	t.Helper()
	testkit.WantText(t, wantState(t, s, id, Failed).LastError, "damaged")
}

func TestADamagedJobFailsAndTheOthersGoOn(t *testing.T) {
	for name, damage := range map[string]func(t *testing.T, dir string, id uuid.UUID){
		"request": func(t *testing.T, dir string, _ uuid.UUID) { flipIn(t, dir, string(numbered(50))) },
		"record":  func(t *testing.T, dir string, id uuid.UUID) { damageValue(t, dir, jobsTable, id[:]) },
		"missing record": func(t *testing.T, dir string, id uuid.UUID) {
			editTables(t, dir, nil, func(tx *bbolt.Tx) error { return tx.Bucket(tableNames[jobsTable]).Delete(id[:]) })
		},
		"another job's request": func(t *testing.T, dir string, id uuid.UUID) {
			editTables(t, dir, nil, func(tx *bbolt.Tx) error {
				_, other := tx.Bucket(tableNames[requestsTable]).Cursor().First()
				return tx.Bucket(tableNames[requestsTable]).Put(id[:], bytes.Clone(other))
			})
		},
	} {
		for _, first := range []string{"claim", "read", "list", "close"} {
			t.Run(name+"/met by "+first, func(t *testing.T) {
				t.Parallel()
				dir, ids := storedJobs(t, 100)
				victim, others := ids[50], slices.Concat(ids[:50], ids[51:])
				damage(t, dir, victim)
				wantIs(t, errorOf(Check(t.Context(), dir, nil)), ErrDamaged)

				s := openAt(t, dir, realHooks())
				switch first {
				case "read":
					must(t, errorOf(s.Job(t.Context(), victim)))
				case "list":
					must(t, errorOf(s.List(t.Context(), Filter{Limit: 1000})))
				case "close":
					must(t, s.Forget(t.Context(), []uuid.UUID{victim}))
				}
				wantClaims(t, s, "s", others...)
				if first != "close" {
					wantDamaged(t, s, victim)
					must(t, s.Forget(t.Context(), []uuid.UUID{victim}))
				}
				wantIs(t, errorOf(s.Job(t.Context(), victim)), ErrNotFound)
				testkit.Same(t, totalJobs(t, s), 99)
				wantSound(t, s, dir)
			})
		}
	}
}

func TestAJobMissingFromItsQueueRunsOnceTheOthersHave(t *testing.T) {
	dir, ids := storedJobs(t, 2)
	editTables(t, dir, nil, func(tx *bbolt.Tx) error {
		queues := tx.Bucket(tableNames[queuesTable])
		key, _ := queues.Cursor().First()
		return queues.Delete(key)
	})
	s := openAt(t, dir, realHooks())
	wantClaims(t, s, "s", ids[1:]...)
	ready := make(chan string, 8)
	defer s.Listen(Listener{Ready: func(service string) { ready <- service }})()
	succeed(t, s, ids[1], "done")
	testkit.Receive(t, "a call for another claim", ready)
	wantClaims(t, s, "s", ids[:1]...)
}

func TestADamagedReplyIsNeverServed(t *testing.T) {
	s, dir := openNew(t, realHooks())
	ids := submitMany(t, s, "s", 3)
	succeed(t, s, ids[0], strings.Repeat("-", 5000)+"the reply's end")
	succeed(t, s, ids[1], "sound")
	must(t, s.Close())
	flipIn(t, dir, "the reply's end")
	damageValue(t, dir, jobsTable, ids[1][:])
	s = openAt(t, dir, realHooks())
	wantDamaged(t, s, ids[0])
	if _, reply, err := s.Reply(t.Context(), ids[1]); err != nil || !slices.Equal(testkit.Strings(reply), []string{"sound"}) {
		t.Errorf("a sound reply with a damaged record reads as %q, %v", reply, err)
	}
	if n, err := s.RetryNow(t.Context(), ids[:1]); n != 1 || err != nil {
		t.Fatal(n, err)
	}
	succeed(t, s, ids[0], "short")
	wantState(t, s, ids[0], Done)
	wantSound(t, s, dir)
}

func TestRepliesFailsAJobWhoseReplyIsDamaged(t *testing.T) {
	s, dir := openNew(t, realHooks())
	ids := submitMany(t, s, "s", 2)
	succeed(t, s, ids[0], strings.Repeat("-", 5000)+"the reply's end")
	succeed(t, s, ids[1], "sound")
	must(t, s.Close())
	flipIn(t, dir, "the reply's end")
	s = openAt(t, dir, realHooks())
	records, err := s.Replies(t.Context(), ids, 1<<20)
	must(t, err)
	testkit.Same(t, []State{records[0].Job.State, records[1].Job.State}, []State{Failed, Done})
	testkit.Same(t, testkit.Strings(slices.Concat(records[0].Reply, records[1].Reply)), []string{"sound"})
	wantState(t, s, ids[0], Failed)
	wantDamaged(t, s, ids[0])
}

func TestDamageToIndexesAndSumsLosesNoJob(t *testing.T) {
	for in, prefix := range map[table][]byte{
		queuesTable: queuePrefix(nil, "s", Pending), timersTable: nil, totalsTable: nil, headerTable: headKey,
		keysTable: nil, batchesTable: nil, pausesTable: nil, ticksTable: nil,
	} {
		t.Run(in.String(), func(t *testing.T) {
			t.Parallel()
			h := realHooks()
			s, dir := openNew(t, h)
			ids := submitMany(t, s, "s", 50)
			later := Submission{Service: "s", Bodies: [][][]byte{{{1}}, {{2}}}, Delay: time.Hour, Key: "k", Tick: Tick{Name: "t", At: time.Now()}}
			receipt := s.Submit(t.Context(), []Submission{later})[0]
			must(t, errors.Join(receipt.Err, s.SetPaused(t.Context(), "paused", true), s.Close()))
			damageValue(t, dir, in, prefix)
			wantIs(t, errorOf(Check(t.Context(), dir, nil)), ErrDamaged)

			h.now = func() time.Time { return time.Now().Add(2 * time.Hour) }
			s = openAt(t, dir, h)
			must(t, s.SetPaused(t.Context(), "paused", false)) // By its end the clock's moves are made.
			ids = append(append(ids, receipt.IDs...), submit(t, s, one("s", "new")))
			got := slices.Concat(claimAll(t, s, "s"), claimAll(t, s, "s"))
			slices.SortFunc(got, func(a, b uuid.UUID) int { return bytes.Compare(a[:], b[:]) })
			testkit.Same(t, got, ids)
			testkit.Same(t, totalJobs(t, s), 53)
			later.Tick.At = later.Tick.At.Add(time.Hour)
			must(t, s.Submit(t.Context(), []Submission{later})[0].Err)
			wantSound(t, s, dir)
		})
	}
}

func TestADamagedPageCostsOnlyItsJobs(t *testing.T) {
	dir, ids := storedJobs(t, 500)
	saved := filepath.Join(t.TempDir(), "saved")
	editPages(t, dir, holding(numbered(250)), wipe)

	report, err := Salvage(t.Context(), dir, saved, nil)
	if must(t, err); report.Jobs != 500 || report.Faults == 0 {
		t.Errorf("the report is %+v", report)
	}
	wantSound(t, nil, saved)
	for _, dir := range []string{dir, saved} {
		s := openAt(t, dir, realHooks())
		if claimed := len(claimAll(t, s, "s")); claimed < 460 || claimed == 500 {
			t.Errorf("claimed %d jobs", claimed)
		}
		wantDamaged(t, s, ids[250])
		succeed(t, s, ids[0], "reply")
		must(t, s.Forget(t.Context(), ids[:1]))
		submit(t, s, one("s", "new"))
	}
}

var damageSeeds = flag.Int("damage-seeds", 45, "files that TestRandomDamage tries")

// Whatever is damaged, the store neither crashes nor hangs nor serves wrong
// frames, and salvage makes a sound file.
func TestRandomDamage(t *testing.T) {
	t.Parallel()
	s, origin := openNew(t, realHooks())
	ids := submitMany(t, s, "s", 300)
	for _, id := range ids[:40] {
		succeed(t, s, id, id.String())
	}
	must(t, s.Close())
	must(t, errorOf(Compact(t.Context(), origin, nil))) // so that most bytes matter
	sound := readFile(t, pathIn(origin))
	for seed := range uint64(*damageSeeds) {
		random, data, dir := rand.New(rand.NewPCG(seed, 0)), bytes.Clone(sound), t.TempDir()
		for range 3 {
			page := data[(2+random.IntN(len(data)/pageSize-2))*pageSize:][:pageSize]
			page[random.IntN([]int{16, 300, pageSize}[seed%3])] ^= 1 << random.IntN(8)
		}
		must(t, os.WriteFile(pathIn(dir), data, fileMode))
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			saved := filepath.Join(dir, "saved")
			if _, err := Salvage(t.Context(), dir, saved, nil); err == nil {
				wantSound(t, nil, saved)
			} else if _, err := Check(t.Context(), dir, nil); err == nil {
				t.Error("a sound file was not salvaged")
			}
			if s, err := Open(t.Context(), dir, Options{Log: slog.New(slog.DiscardHandler)}); err == nil {
				useDespiteDamage(t, s, ids)
			}
		})
	}
}

func useDespiteDamage(t *testing.T, s *Bolt, ids []uuid.UUID) {
	ctx := testkit.Context(t)
	claims, _ := s.Claim(ctx, "s", 1000, 1<<30)
	for _, c := range claims {
		if i := slices.Index(ids, c.Job.ID); i < 40 || len(c.Body) != 1 || !bytes.Equal(c.Body[0], numbered(i)) {
			t.Errorf("job %d was handed out as %q", i, c.Body)
		}
	}
	for _, id := range ids[:40] {
		if job, reply, err := s.Reply(ctx, id); err == nil && job.State == Done && string(reply[0]) != id.String() {
			t.Errorf("job %v has the reply %q", id, reply)
		}
	}
	_, _ = s.List(ctx, Filter{State: Pending, Limit: 1000})
	_, _ = s.Services(ctx)
	_, _ = trySubmit(s, one("s", "new"))
	_ = s.Forget(ctx, ids)
	must(t, errors.Join(ctx.Err(), s.Close()))
}
