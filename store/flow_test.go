package store

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

// after returns a submission of some jobs that wait for parents.
func after(service string, jobs int, parents ...uuid.UUID) Submission {
	s := Submission{Service: service, Bodies: slices.Repeat([][][]byte{{[]byte("body")}}, jobs)}
	for _, id := range parents {
		s.After = append(s.After, storage.Parent{ID: id})
	}
	return s
}

func inGroup(service, group string) Submission {
	s := one(service, group)
	s.Group = group
	return s
}

func submitAll(t testing.TB, s *Bolt, submissions ...Submission) (ids []uuid.UUID) {
	t.Helper()
	for _, receipt := range s.Submit(t.Context(), submissions) {
		must(t, receipt.Err)
		ids = append(ids, receipt.IDs...)
	}
	return ids
}

func chain(t testing.TB, s *Bolt, service string, jobs int) []uuid.UUID {
	flow := storage.Flow{Jobs: slices.Repeat([]Submission{one(service, "step")}, jobs)}
	for i := 1; i < jobs; i++ {
		flow.Jobs[i].After = []storage.Parent{{InFlow: true, Index: i - 1}}
	}
	receipt := s.SubmitFlow(t.Context(), flow)
	must(t, receipt.Err)
	return receipt.IDs
}

func fail(t testing.TB, s *Bolt, ids ...uuid.UUID) {
	outcomes := make([]Outcome, len(ids))
	for i, id := range ids {
		outcomes[i] = Outcome{ID: id, Verdict: Fail, Reason: "no"}
	}
	must(t, s.Settle(t.Context(), outcomes))
}

func hasTasks(s *Bolt) bool {
	s.writeMu.Lock()
	defer s.writeMu.Unlock()
	return slices.Contains(s.hasTasks[:], true)
}

func finishTasks(t testing.TB, s *Bolt) {
	t.Helper()
	testkit.Until(t, "the tasks are done", func() bool { return !hasTasks(s) })
}

func counts(t testing.TB, s *Bolt, service string) Counts {
	services, err := s.Services(t.Context())
	must(t, err)
	return services[slices.IndexFunc(services, func(s Service) bool { return s.Name == service })].Counts
}

// wantNothingLeft closes all jobs and then the store, which must hold no trace of them.
func wantNothingLeft(t *testing.T, s *Bolt, dir string) {
	t.Helper()
	page, err := s.List(t.Context(), Filter{Limit: 1 << 20})
	must(t, err)
	var ids []uuid.UUID
	for _, job := range page.Jobs {
		ids = append(ids, job.ID)
	}
	must(t, s.Forget(t.Context(), ids))
	finishTasks(t, s)
	wantSound(t, s, dir)
	testkit.Same(t, len(s.claims.rotations)+len(s.claims.cursors)+len(s.claims.inGroup), 0)
	editTables(t, dir, nil, func(tx *bbolt.Tx) error {
		for _, name := range tableNames[jobsTable:] {
			if key, _ := tx.Bucket(name).Cursor().First(); key != nil && string(name) != valuesTable.String() {
				t.Errorf("%x is left among the %s", key, name)
			}
		}
		return nil
	})
}

// stopAfterOneCommit returns the store's directory as a kill would leave it just after a write.
func stopAfterOneCommit(t *testing.T, s *Bolt, write func()) (dir string) {
	s.writeMu.Lock()
	for kind := range s.tasks {
		s.tasks[kind].notBefore = time.Now().Add(time.Hour)
	}
	s.writeMu.Unlock()
	write()
	if !hasTasks(s) {
		t.Fatal("one commit did all the work")
	}
	return crashed(t, s)
}

func TestWideAndLongWorkIsBoundedAndSurvivesACrash(t *testing.T) {
	t.Parallel()
	const jobs = 3000
	s, _ := openNew(t, realHooks())
	parent, steps := submit(t, s, one("parent", "")), chain(t, s, "chain", jobs)
	fanOut := after("wide", jobs, parent)
	fanOut.Inputs = true
	children := submitAll(t, s, fanOut)
	dir := stopAfterOneCommit(t, s, func() {
		succeed(t, s, parent, "reply")
		fail(t, s, steps[0])
		must(t, s.Forget(t.Context(), []uuid.UUID{parent}))
	})
	if wide, long := counts(t, s, "wide"), counts(t, s, "chain"); wide.Pending != stepsPerTurn || long.Failed > stepsPerCommit+2 {
		t.Errorf("one commit made them %+v and %+v", wide, long)
	}
	wantSound(t, nil, dir)

	moved, movedDir := openNew(t, realHooks()) // A migration finishes the work too.
	must(t, errorOf(moved.Import(t.Context(), exported(t, dir).Records)))
	for dir, s := range map[string]*Bolt{dir: openAt(t, dir, realHooks()), movedDir: moved} {
		finishTasks(t, s)
		testkit.Same(t, counts(t, s, "wide"), Counts{Pending: jobs})
		testkit.Same(t, counts(t, s, "chain"), Counts{Failed: jobs})
		claim := take(t, s, "wide", 1, 0)[0]
		if testkit.Same(t, claim.Job.ID, children[0]); !slices.Equal(testkit.Strings(claim.Body), []string{"body", "reply"}) {
			t.Errorf("the closed parent's reply came as %q", claim.Body)
		}
		must(t, errorOf(s.RetryNow(t.Context(), steps[:1])))
		finishTasks(t, s)
		testkit.Same(t, counts(t, s, "chain"), Counts{Pending: 1, Scheduled: jobs - 1})
		wantNothingLeft(t, s, dir)
	}
}

func TestTasksOfServicesTakeTurns(t *testing.T) {
	t.Parallel()
	s, _ := openNew(t, realHooks())
	parents := submitAll(t, s, one("a", ""), one("z", ""))
	submitAll(t, s, after("wide", 5000, parents[0]), after("narrow", 300, parents[1]))
	var failed, failedWhenNarrowEnded, narrow int
	stop := s.Listen(Listener{Changed: func(changes []Change) {
		for _, c := range changes {
			if failed++; c.Job.Service == "narrow" {
				narrow, failedWhenNarrowEnded = narrow+1, failed
			}
		}
	}})
	fail(t, s, parents...)
	finishTasks(t, s)
	if stop(); narrow != 300 || failedWhenNarrowEnded > 1000 {
		t.Errorf("%d jobs of the narrow fan-out were among the first %d", narrow, failedWhenNarrowEnded)
	}
}

func TestAFanInNamesAFailedParentUntilAllAreRevived(t *testing.T) {
	t.Parallel()
	s, dir := openNew(t, realHooks())
	parents := submitMany(t, s, "s", 1000)
	child := submit(t, s, after("child", 1, parents...))
	fail(t, s, parents...)
	must(t, errorOf(s.RetryNow(t.Context(), parents[:999])))
	finishTasks(t, s)
	testkit.WantText(t, wantState(t, s, child, Failed).LastError, wire.ID(parents[999]).String())
	must(t, errorOf(s.RetryNow(t.Context(), parents)))
	testkit.Same(t, wantState(t, s, child, Scheduled).Awaited, 1000)
	wantSound(t, nil, stopAfterOneCommit(t, s, func() { must(t, s.Forget(t.Context(), []uuid.UUID{child})) }))
	s.writeMu.Lock()
	s.tasks = [taskKinds]ownWork{}
	s.writeMu.Unlock()
	wantNothingLeft(t, s, dir)
}

func TestChildrenAreToldOnceAFullDiskHasRoom(t *testing.T) {
	t.Parallel()
	var limit atomic.Int64
	limit.Store(4 << 20)
	s, dir := openNew(t, smallDisk(&limit))
	parent := submit(t, s, one("s", ""))
	submitAll(t, s, after("wide", 2000, parent))
	filler := fillUp(t, s)
	must(t, s.Forget(t.Context(), append(filler, parent)))
	finishTasks(t, s)
	testkit.Same(t, counts(t, s, "wide"), Counts{Failed: 2000})
	wantNothingLeft(t, s, dir)
}

func TestGroupsTakeExactTurnsAndMemoryHoldsOnlyThoseWithClaims(t *testing.T) {
	t.Parallel()
	s, dir := openNew(t, realHooks())
	groups := []string{"m", "", "z", "a"}
	for _, group := range groups {
		submitAll(t, s, slices.Repeat([]Submission{inGroup("s", group)}, 30)...)
	}
	var got []string
	var held []Outcome
	for round := 0; len(got) < 100; round++ {
		for _, c := range take(t, s, "s", 1+round%3, time.Duration(round%2)*time.Hour) {
			got, held = append(got, c.Job.Group), append(held, Outcome{ID: c.Job.ID})
		}
		if round%4 == 3 { // the newest first, and not all
			slices.Reverse(held)
			must(t, s.Settle(t.Context(), held[:len(held)-2]))
			held = held[len(held)-2:]
		}
	}
	testkit.Same(t, got[:100], slices.Repeat(groups, 25))

	for i := range 500 {
		submissions := []Submission{inGroup("many", fmt.Sprint(i))}
		if i == 0 {
			submissions = slices.Repeat(submissions, 100)
		}
		submitAll(t, s, submissions...)
	}
	taken, err := s.Take(t.Context(), storage.ClaimRequest{
		Service: "many", Limit: 3, MaxBytes: 1 << 20, GroupConcurrency: 1, Overdue: map[string]int{"1": 1},
	})
	must(t, err)
	for i, want := range []string{"0", "2", "3"} {
		testkit.Same(t, taken.Claims[i].Job.Group, want)
	}
	s.mu.Lock()
	testkit.Same(t, len(s.claims.rotations["many"][0].busy), 3)
	s.mu.Unlock()
	wantNothingLeft(t, s, dir)
}

func TestAClaimNeverMissesABodyThatIsBeingMerged(t *testing.T) {
	s, disk := openSlow(t)
	trigger := func(body string) Submission {
		return Submission{Service: "s", Coalesce: "doc", Gather: true, Key: body, Bodies: [][][]byte{testkit.Frames(body)}}
	}
	id, claimed := submit(t, s, trigger("a")), make(chan []Claim, 1)
	disk.during(t, func() error { return errorOf(trySubmit(s, trigger("b"))) }, func() {
		pass, err := s.claim(&storage.ClaimRequest{Service: "s", Limit: 1})
		if must(t, err); len(pass.claims) > 0 {
			t.Error("the job was claimed before its merge was synced")
		}
		go func() { claimed <- take(t, s, "s", 1, 0) }()
	})
	testkit.Same(t, testkit.Strings(testkit.Receive(t, "the claim", claimed)[0].Body), []string{"a", "b"})
	if submit(t, s, trigger("c")) == id || submit(t, s, trigger("b")) != id {
		t.Error("a running job took a body, or forgot a key")
	}
}

func TestAFailedMergeLeavesTheJobToBeClaimed(t *testing.T) {
	var broken atomic.Bool
	h := realHooks()
	h.commit = failIf(&broken, h.commit, func() error { return syscall.EIO })
	s, _ := openNew(t, h)
	trigger := one("s", "body")
	trigger.Coalesce = "doc"
	id := submit(t, s, trigger)
	broken.Store(true)
	wantIs(t, errorOf(trySubmit(s, trigger)), syscall.EIO)
	wantClaims(t, s, "s", id)
}

func TestGatheringDoesNotRewriteWhatIsGathered(t *testing.T) {
	s, dir := openNew(t, realHooks())
	part := Submission{Service: "s", Coalesce: "doc", Gather: true, Bodies: [][][]byte{{make([]byte, 1000)}}}
	parts := slices.Repeat([]Submission{part}, 1000)
	for i := range parts {
		parts[i].Key = fmt.Sprint(i)
	}
	id, before := submitAll(t, s, parts...)[0], pagesWritten(s)
	if submit(t, s, part) != id || pagesWritten(s)-before > 16 {
		t.Errorf("one more part wrote %d pages", pagesWritten(s)-before)
	}
	wantNothingLeft(t, s, dir)
}

// linkedSample stores jobs with everything that format 2 adds, and leaves a task undone.
func linkedSample(t *testing.T) (dir string) {
	s, _ := openNew(t, sampleHooks())
	named := func(service, body string, change func(*Submission)) Submission {
		submission := one(service, body)
		change(&submission)
		return submission
	}
	receipt := s.SubmitFlow(t.Context(), storage.Flow{Key: "flow", Jobs: []Submission{
		one("closed", "a"), one("leased", "b"),
		named("merge", "z", func(s *Submission) {
			s.After, s.Inputs, s.MaxSize = []storage.Parent{{InFlow: true, Index: 1}, {InFlow: true}}, true, 100
			s.Meta, s.TimeLimit = wire.NewMeta(map[string]string{"order": "17"}), time.Minute
		}),
	}})
	must(t, receipt.Err)
	succeed(t, s, receipt.IDs[0], "A")
	must(t, s.Forget(t.Context(), receipt.IDs[:1]))
	job := take(t, s, "leased", 1, time.Hour)[0].Job
	renew(t, s, job, storage.Renewal{Checkpoint: new("half")})
	must(t, s.Settle(t.Context(), []Outcome{{ID: job.ID, Token: job.Token, Verdict: Retry, Worker: "first", Reason: "again"}}))
	renew(t, s, take(t, s, "leased", 1, time.Hour)[0].Job, storage.Renewal{Worker: "second"})
	for _, body := range []string{"1", "2"} {
		submitAll(t, s, named("ordered", body, func(s *Submission) { s.Group, s.Ordered = "g", true }),
			named("gather", body, func(s *Submission) { s.Coalesce, s.Gather, s.Key = "doc", true, body }))
	}
	must(t, s.SetValue(t.Context(), "name", []byte("value")))
	parent := submit(t, s, one("parent", ""))
	submitAll(t, s, after("wide", stepsPerTurn+1, parent))
	return stopAfterOneCommit(t, s, func() { succeed(t, s, parent, "") })
}

// runAll runs a service's jobs one at a time, and returns their bodies.
func runAll(t *testing.T, s *Bolt, service string) (bodies [][]string) {
	for claims := take(t, s, service, 9, 0); len(claims) > 0; claims = take(t, s, service, 9, 0) {
		testkit.Same(t, len(claims), 1)
		bodies = append(bodies, testkit.Strings(claims[0].Body))
		succeed(t, s, claims[0].Job.ID, "")
	}
	return bodies
}

func onlyJob(t *testing.T, s *Bolt, service string) storage.Detail {
	page, err := s.List(t.Context(), Filter{Service: service, Limit: 1})
	must(t, err)
	return inspect(t, s, page.Jobs[0].ID)
}

// checkLinkedSample holds a store to what linkedSample stored, and runs its jobs.
func checkLinkedSample(t *testing.T, dir string) {
	t.Helper()
	wantSound(t, nil, dir)
	s := openAt(t, dir, sampleHooks())
	leased, merge := onlyJob(t, s, "leased"), onlyJob(t, s, "merge")
	if job := leased.Job; job.State != Running || job.Attempts != 2 || job.Worker != "second" || job.Lease != time.Hour ||
		leased.Checkpoint != "half" || len(leased.History) != 1 || leased.History[0].Worker != "first" || leased.Children[0] != merge.Job.ID {
		t.Errorf("the leased job is %+v", leased)
	}
	if job := merge.Job; merge.BlockedBy != leased.Job.ID || job.Key != "flow" || job.Parents != 2 || job.MaxSize != 100 ||
		job.TimeLimit != time.Minute || job.Meta.String() != `{"order":"17"}` {
		t.Errorf("the waiting job is %+v", merge)
	}
	value, err := s.Value(t.Context(), "name")
	must(t, err)
	testkit.Same(t, string(value), "value")
	submit(t, s, Submission{Service: "gather", Coalesce: "doc", Gather: true, Key: "2", Bodies: [][][]byte{testkit.Frames("2")}})
	succeed(t, s, leased.Job.ID, "B")
	finishTasks(t, s)
	testkit.Same(t, runAll(t, s, "merge"), [][]string{{"z", "B", "A"}})
	testkit.Same(t, runAll(t, s, "ordered"), [][]string{{"1"}, {"2"}})
	testkit.Same(t, runAll(t, s, "gather"), [][]string{{"1", "2"}})
	testkit.Same(t, counts(t, s, "wide"), Counts{Pending: stepsPerTurn + 1})
	wantNothingLeft(t, s, dir)
}

func TestToolsKeepLeasesAndLinks(t *testing.T) {
	t.Parallel()
	dir, salvaged, restored := linkedSample(t), t.TempDir(), t.TempDir()
	report, err := Salvage(t.Context(), dir, salvaged, nil)
	must(t, errors.Join(err, restore(t, pathIn(dir), restored, false), errorOf(Compact(t.Context(), dir, nil))))
	testkit.Same(t, report.Faults, 0)
	for _, dir := range []string{dir, salvaged, restored} {
		checkLinkedSample(t, dir)
	}
}

func TestDamagedIndexesAndTasksAreRebuilt(t *testing.T) {
	t.Parallel()
	origin := readFile(t, pathIn(linkedSample(t)))
	for _, in := range []table{groupsTable, turnsTable, seriesTable, labelsTable, edgesTable, tasksTable} {
		for name, harm := range map[string]func(t *testing.T, dir string){
			"damaged": func(t *testing.T, dir string) { damageValue(t, dir, in, nil) },
			"lost": func(t *testing.T, dir string) {
				editTables(t, dir, nil, func(tx *bbolt.Tx) error {
					return errors.Join(tx.DeleteBucket(tableNames[in]), errorOf(tx.CreateBucket(tableNames[in])))
				})
			},
		} {
			t.Run(in.String()+" "+name, func(t *testing.T) {
				dir, saved := dirWith(t, origin), t.TempDir()
				harm(t, dir)
				wantIs(t, errorOf(Check(t.Context(), dir, nil)), ErrDamaged)
				must(t, errorOf(Salvage(t.Context(), dir, saved, nil)))
				checkLinkedSample(t, saved)
				if name == "damaged" && in != labelsTable { // A running server repairs what it meets.
					s := openAt(t, dir, sampleHooks())
					succeed(t, s, onlyJob(t, s, "leased").Job.ID, "B")
					finishTasks(t, s)
					testkit.Same(t, len(runAll(t, s, "merge"))+len(runAll(t, s, "ordered"))+len(runAll(t, s, "gather")), 4)
					wantNothingLeft(t, s, dir)
				}
			})
		}
	}
}

func TestNoJobWaitsForEverOnDamage(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		in     table
		victim int // a parent that is done, one that is not, their child, or the head of a group
		want   string
	}{
		"a parent's record": {jobsTable, 1, "it waited for"}, "a parent's request": {requestsTable, 1, "it waited for"},
		"an input": {repliesTable, 0, "an input"}, "the list of parents": {parentsTable, 2, "among the parents"},
		"the head of a group": {jobsTable, 3, ""},
	} {
		t.Run(name, func(t *testing.T) {
			s, dir := openNew(t, realHooks())
			ids, ordered := submitMany(t, s, "s", 2), inGroup("ordered", "g")
			child := after("child", 1, ids...)
			child.Inputs, ordered.Ordered = true, true
			ids = append(ids, submitAll(t, s, child, ordered, ordered)...)
			succeed(t, s, ids[0], "reply")
			must(t, errors.Join(s.Forget(t.Context(), ids[:1]), s.Close()))
			damageValue(t, dir, c.in, ids[c.victim][:])
			wantIs(t, errorOf(Check(t.Context(), dir, nil)), ErrDamaged)

			s = openAt(t, dir, realHooks())
			runAll(t, s, "s")
			runAll(t, s, "child")
			runAll(t, s, "ordered")
			if wantState(t, s, ids[4], Done); c.want != "" {
				testkit.WantText(t, wantState(t, s, ids[2], Failed).LastError, c.want)
			}
			wantNothingLeft(t, s, dir)
		})
	}
}
