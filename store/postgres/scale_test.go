package postgres

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// Plans are made once, often while the tables are empty. This counts the rows
// that those plans read once the tables are not.
func TestWorkDoesNotGrowWithTheBacklog(t *testing.T) {
	t.Parallel()
	const backlog = 2000
	url := database(t)
	s := start(t, url+"&pool_max_conns=1", noPolling)
	ctx := t.Context()
	everything := func() {
		urgent := jobs("k", "1", "2", "3")
		urgent.Priority = 1
		ids := s.submit(urgent)
		testkit.Same(t, s.claim(3), ids)
		s.settle(success(ids[0], "reply"), store.Outcome{ID: ids[1], Attempt: 1, Verdict: store.Retry, Delay: time.Hour})
		s.reply(ids[0])
		_, err := s.RetryNow(ctx, ids)
		testkit.Must(t, err)
		s.services()
		for _, filter := range []store.Filter{{Limit: 2}, {Limit: 2, Service: echo}, {Limit: 2, State: store.Failed}} {
			_, err = s.List(ctx, filter)
			testkit.Must(t, err)
		}
		for _, query := range []storage.Query{{}, {Key: "k"}, {Group: "7"}, {Meta: wire.NewMeta(map[string]string{"a": "b"})}} {
			query.Limit, query.States = 2, []store.State{store.Failed, store.Running, store.Pending, store.Done}
			_, err = s.Search(ctx, query)
			testkit.Must(t, err)
		}
		for _, services := range [][]string{{echo}, {echo, "other"}} {
			for _, state := range store.States() {
				r := storage.Range{Section: storage.Section{State: state}, Services: services, After: storage.Start, Limit: 2}
				_, err = searchIndex{s.Store}.Scan(ctx, new(storage.Query), r)
				testkit.Must(t, err)
			}
		}
		testkit.Must(t, s.commit(ctx, func(tx *transaction) error {
			_, err := tx.applyDueInTurns(nil)
			return errors.Join(err, tx.applyDue(), tx.recoverJobs(ids[:1]), tx.releaseJobs())
		}))
		testkit.Must(t, s.poll(ctx))
		s.forget(ids...)

		first, second := inGroup("g", 2), inGroup("", 1)
		first.Priority, first.Ordered, first.Coalesce, first.Gather = 1, true, "c", true
		second.Priority, second.Inputs, second.After = 1, true, []storage.Parent{{InFlow: true}}
		ids = append(s.submit(first), s.submit(first)...)
		first.Bodies, first.Coalesce, first.Gather = first.Bodies[:1], "", false
		ids = append(ids, s.flow(storage.Flow{Key: "k", Jobs: []store.Submission{first, second, second}})...)
		for _, id := range ids[3:6] {
			s.inspect(id)
			testkit.Same(t, s.take(storage.ClaimRequest{Limit: 1, Room: 9, GroupConcurrency: 9})[0].Job.ID, id)
			s.settle(success(id, "reply"))
		}
		_, err = s.Replies(ctx, ids, 100)
		testkit.Must(t, err)
		s.forget(ids...)
		testkit.Must(t, s.commit(ctx, func(tx *transaction) error { _, err := tx.cleanUp(); return err }))
	}
	execute(t, url, `ALTER TABLE titanic.jobs SET (autovacuum_enabled = false); ANALYZE titanic.jobs, titanic.requests, titanic.replies, titanic.keys, titanic.edges, titanic.turns`)
	everything()
	fill := jobs("", slices.Repeat([]string{"body"}, backlog)...)
	fill.TTL = time.Hour
	groups := make([]store.Submission, backlog)
	for i := range groups {
		groups[i] = inGroup(fmt.Sprint(i), 1)
	}
	testkit.Must(t, s.Submit(ctx, groups)[0].Err)
	blocked := after(inGroup("blocked", backlog), s.submit(fill)[0])
	blocked.Ordered = true
	s.submit(blocked)
	delayed := inGroup("", backlog)
	delayed.Delay, delayed.Meta = time.Hour, wire.NewMeta(map[string]string{"a": "c"})
	s.submit(delayed)
	failed := make([]store.Record, backlog)
	for i := range failed {
		failed[i].Job = store.Job{ID: uuid.New(), Service: echo, State: store.Failed}
	}
	_, err := s.Import(ctx, failed)
	testkit.Must(t, err)
	everything()

	// A connection reports its statistics when it ends.
	testkit.Must(t, s.Close())
	awaitTrue(t, url, `SELECT n_tup_del >= 14 FROM pg_stat_user_tables WHERE relid = 'titanic.jobs'::regclass`)
	read := query[int](t, url, `SELECT
		(SELECT sum(seq_tup_read) FROM pg_stat_user_tables WHERE relname IN ('jobs', 'requests', 'edges', 'turns')) +
		(SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname IN ('jobs', 'requests', 'edges', 'turns'))`)
	// Storing the groups meets the turn of each once.
	if read -= backlog; read <= 0 || read > backlog/2 {
		t.Errorf("%d rows were read beside a backlog of %d: %s", read, backlog, query[string](t, url, `
			SELECT string_agg(name || ' ' || n, ', ') FROM (
				SELECT indexrelname, idx_tup_read FROM pg_stat_user_indexes UNION ALL SELECT relname, seq_tup_read FROM pg_stat_user_tables
			) reads (name, n) WHERE n > 0`))
	}
}

func TestClaimsBringAVacuum(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), fast)
	s.claimed.Store(vacuumEvery - 1)
	s.submit(jobs("", "body"))
	s.claim(1)
	awaitTrue(t, s.url, `SELECT vacuum_count = 1 FROM pg_stat_user_tables WHERE relname = 'jobs'`)
}

func TestAnOverlongNameFailsAlone(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), fast)
	receipts := s.Submit(t.Context(), []store.Submission{{Service: strings.Repeat("s", maxIndexed+1)}, jobs("k", "body")})
	testkit.WantError(t, receipts[0].Err, "shorten it")
	testkit.Must(t, receipts[1].Err)
}

func TestPartsKeepOrderAndBound(t *testing.T) {
	const half = maxStatementBytes / 2
	var got [][]int64
	testkit.Must(t, inParts([]int64{1, half, half, 3 * half, 2}, func(size int64) int64 { return size }, func(part []int64) error {
		got = append(got, part)
		return nil
	}))
	testkit.Same(t, got, [][]int64{{1, half, half}, {3 * half}, {2}})
}
