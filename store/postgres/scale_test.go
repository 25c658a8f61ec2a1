package postgres

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// Plans are made once, often while the tables are empty. This counts the rows
// that those plans read once the tables are not.
func TestWorkDoesNotGrowWithTheBacklog(t *testing.T) {
	t.Parallel()
	const backlog = 3000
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
		testkit.Must(t, s.commit(ctx, func(tx *transaction) error {
			return errors.Join(tx.applyDue(), tx.recoverJobs(ids[:1]), tx.releaseJobs())
		}))
		testkit.Must(t, s.poll(ctx))
		s.forget(ids...)
	}
	execute(t, url, `ALTER TABLE titanic.jobs SET (autovacuum_enabled = false); ANALYZE titanic.jobs, titanic.requests, titanic.replies, titanic.keys`)
	everything()
	fill := jobs("", slices.Repeat([]string{"body"}, backlog)...)
	fill.TTL = time.Hour
	s.submit(fill)
	everything()

	// A connection reports its statistics when it ends.
	testkit.Must(t, s.Close())
	awaitTrue(t, url, `SELECT n_tup_del >= 6 FROM pg_stat_user_tables WHERE relid = 'titanic.jobs'::regclass`)
	read := query[int](t, url, `SELECT
		(SELECT sum(seq_tup_read) FROM pg_stat_user_tables WHERE relname IN ('jobs', 'requests')) +
		(SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname IN ('jobs', 'requests'))`)
	if read == 0 || read > backlog/3 {
		t.Errorf("%d rows were read beside a backlog of %d", read, backlog)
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
