package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// isFault checks for an error that callers will take for a storage fault.
func isFault(t *testing.T, what string, err error) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), "PostgreSQL") || errors.Is(err, store.ErrFull) || errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("%s: got error %v, want a storage fault", what, err)
	}
}

func TestTheDatabaseComesLateCrashesAndFreezes(t *testing.T) {
	t.Parallel()
	cluster := pgtest.New(t)
	testkit.Must(t, cluster.Crash(t.Context()))
	s := start(t, cluster.URL(), shortRenewTimeout)
	e, _ := s.listen(false)
	isFault(t, "before the database starts", s.try(jobs("", "body")).Err)
	testkit.Must(t, cluster.Restart(t.Context()))
	e.await("missed")
	var id uuid.UUID
	testkit.Until(t, "a job is running", func() bool {
		if receipt := s.try(jobs("k", "body")); receipt.Err == nil {
			id = receipt.IDs[0]
			_, _ = s.Claim(t.Context(), echo, 1, 100)
		}
		job, _ := s.Job(t.Context(), id)
		return job.State == store.Running
	})

	for _, fault := range []struct{ begin, end func() error }{
		{func() error { return cluster.Crash(t.Context()) }, func() error { return cluster.Restart(t.Context()) }},
		{cluster.Freeze, cluster.Thaw},
	} {
		testkit.Must(t, fault.begin())
		isFault(t, "a write", testkit.Receive(t, "its end", async(func() error { return s.try(jobs("", "body")).Err })))
		_, err := s.Job(t.Context(), id)
		isFault(t, "a read", err)
		isFault(t, "Writable", s.Writable(t.Context()))
		testkit.Must(t, fault.end())
		e.await("missed")
		testkit.Same(t, s.await(id, store.Running).Attempts, 1) // attempts of the job that ran throughout
	}
	testkit.Must(t, cluster.Freeze())
	testkit.Must(t, testkit.Receive(t, "Close on a frozen database", async(s.Close)))
}

func TestFailoverLosesNoAcknowledgedJob(t *testing.T) {
	t.Parallel()
	primary := pgtest.New(t)
	standby := primary.Standby(t)
	var servers []server
	for _, hosts := range []string{primary.Address + "," + standby.Address, standby.Address + "," + primary.Address} {
		servers = append(servers, start(t, strings.Replace(primary.URL(), primary.Address, hosts, 1), fast))
	}

	var (
		jobsDone     sync.Map // every acknowledged job, and whether its reply was too
		acknowledged atomic.Int64
		clients      sync.WaitGroup
	)
	load, stop := context.WithCancel(t.Context())
	defer clients.Wait()
	defer stop()
	for client := range 6 {
		s := servers[client%2]
		clients.Go(func() {
			// Each job is tried until it is acknowledged, as clients do.
			for n := 0; load.Err() == nil; {
				receipt := s.try(jobs(fmt.Sprint(client, "-", n), "body"))
				if receipt.Err != nil {
					time.Sleep(10 * time.Millisecond)
					continue
				}
				n++
				id := receipt.IDs[0]
				jobsDone.Store(id, s.Settle(t.Context(), []store.Outcome{success(id, id.String())}) == nil)
				acknowledged.Add(1)
			}
		})
	}
	awaitMore := func() {
		goal := acknowledged.Load() + 100
		testkit.Until(t, "more jobs are acknowledged", func() bool { return acknowledged.Load() >= goal })
	}
	awaitMore()
	testkit.Must(t, primary.Kill())
	testkit.Must(t, standby.Promote(t.Context()))
	servers[0].awaitWritable()
	servers[1].awaitWritable()
	awaitMore()
	stop()
	clients.Wait()

	for id, done := range jobsDone.Range {
		if reply := servers[0].reply(id.(uuid.UUID)); done == true {
			testkit.Same(t, reply, []string{fmt.Sprint(id)}) // an acknowledged reply
		}
	}
	t.Logf("found all %d acknowledged jobs", acknowledged.Load())
}

// Breaking off a commit's wait makes it visible on the primary alone. Nothing
// may then be acknowledged or shown on the strength of it.
func TestNothingIsAcknowledgedThatTheStandbyLacks(t *testing.T) {
	t.Parallel()
	primary := pgtest.New(t)
	standby, url := primary.Standby(t), primary.URL()
	execute(t, url, `ALTER DATABASE postgres SET synchronous_commit = off`)
	s := start(t, url+"&synchronous_commit=local", noPolling)
	ids := s.submit(jobs("", "to finish", "to close"))
	testkit.Must(t, standby.Crash(t.Context()))

	ctx, conn := t.Context(), connect(t, url)
	submit := func() error { return s.try(jobs("k", "body")).Err }
	settle := func() error { return s.Settle(ctx, []store.Outcome{success(ids[0], "reply")}) }
	forget := func() error { return s.Forget(ctx, ids[1:]) }
	readReply := func() error { _, _, err := s.Reply(ctx, ids[0]); return err }
	readClosed := func() error { _, err := s.Job(ctx, ids[1]); return err }
	for i, call := range []func() error{submit, submit, settle, settle, readReply, forget, forget, readClosed} {
		answer := async(call)
		testkit.Until(t, "the call ends", func() bool {
			_, err := conn.Exec(ctx, `SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'`)
			testkit.Must(t, err)
			return len(answer) > 0
		})
		t.Log("call", i)
		testkit.WantIs(t, <-answer, errUnconfirmed)
	}
	testkit.Same(t, query[int](t, url, `SELECT count(*) FROM titanic.keys`), 1)

	testkit.Must(t, standby.Restart(ctx))
	testkit.Must(t, errors.Join(submit(), settle(), forget(), readReply()))
}

// A trigger raises the error that a full disk would.
func TestAFullDiskIsErrFull(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), fast)
	ids := s.submit(jobs("", "1", "2"))
	execute(t, s.url, `
		CREATE FUNCTION titanic.no_space() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
		CREATE TRIGGER no_space BEFORE INSERT ON titanic.requests EXECUTE FUNCTION titanic.no_space();
		CREATE TRIGGER no_space BEFORE INSERT ON titanic.servers EXECUTE FUNCTION titanic.no_space()`)
	testkit.WantIs(t, s.try(jobs("k", "body")).Err, store.ErrFull)
	testkit.WantIs(t, s.Writable(t.Context()), store.ErrFull)
	late := start(t, s.url, fast)
	late.forget(ids[0])
	testkit.Same(t, s.services()[0].Counts, store.Counts{Pending: 1})
	awaitTrue(t, s.url, `SELECT vacuum_count > 0 FROM pg_stat_user_tables WHERE relname = 'requests'`)

	execute(t, s.url, `DROP TRIGGER no_space ON titanic.servers`)
	execute(t, s.url, `DROP TRIGGER no_space ON titanic.requests`)
	testkit.Until(t, "the store is writable", func() bool {
		return s.try(jobs("k", "another body")).Err == nil && s.Writable(t.Context()) == nil
	})
	awaitTrue(t, s.url, `SELECT pg_relation_size('titanic.reserve') >= 1000000`)
}

func TestDamagedFramesFailTheirJobAlone(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), fast)
	ids := s.submit(jobs("", "flipped", "swapped", "missing", "sound", "answered"))
	s.settle(success(ids[4], "reply"))
	execute(t, s.url, `UPDATE titanic.requests SET frames = set_bit(frames, 50, 1 - get_bit(frames, 50)) WHERE id = $1`, ids[0])
	execute(t, s.url, `UPDATE titanic.requests SET frames = (SELECT frames FROM titanic.requests WHERE id = $2) WHERE id = $1`, ids[1], ids[3])
	execute(t, s.url, `DELETE FROM titanic.requests WHERE id = $1`, ids[2])
	execute(t, s.url, `UPDATE titanic.replies SET frames = frames || '\x00'`)

	testkit.Same(t, s.claim(1), ids[3:4])
	for _, id := range ids[:3] {
		_, err := s.Request(t.Context(), id)
		testkit.WantIs(t, err, store.ErrDamaged)
		testkit.Same(t, s.await(id, store.Failed).LastError, err.Error())
	}
	job, reply, err := s.Reply(t.Context(), ids[4])
	testkit.Must(t, err)
	testkit.Same(t, fmt.Sprint(job.State, " ", job.LastError, len(reply)), "failed "+damageTo("reply").Error()+"0") // a damaged reply
	revived, err := s.RetryNow(t.Context(), ids[4:])
	testkit.Must(t, err)
	testkit.Same(t, revived, 1)
	s.settle(success(ids[4], "again"))
	testkit.Same(t, s.reply(ids[4]), []string{"again"})
}

func TestRepliesFailsAJobWhoseReplyIsDamaged(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), fast)
	ids := s.submit(jobs("", "damaged", "sound"))
	s.settle(success(ids[0], "reply"), success(ids[1], "reply"))
	execute(t, s.url, `UPDATE titanic.replies SET frames = frames || '\x00' WHERE id = $1`, ids[0])
	records, err := s.Replies(t.Context(), ids, 1<<20)
	testkit.Must(t, err)
	testkit.Same(t, column(records, func(r *store.Record) string { return fmt.Sprintf("%s %s %s", r.Job.State, r.Job.LastError, r.Reply) }),
		[]string{"failed " + damageTo("reply").Error() + " []", "done  [reply]"})
	testkit.Same(t, s.job(ids[0]).State, store.Failed)
}

func TestACallEndsWithItsContext(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), fast)
	ids := s.submit(jobs("", "locked"))
	execute(t, s.url, `BEGIN; SELECT FROM titanic.jobs FOR UPDATE`)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	testkit.WantIs(t, s.Forget(ctx, ids), context.DeadlineExceeded)
	s.submit(jobs("", "free"))
}
