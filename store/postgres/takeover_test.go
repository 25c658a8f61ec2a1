package postgres

import (
	"bytes"
	"context"
	"runtime"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func TestTakeoverNeedsNoRightToEndConnections(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, ownerIs, setUp string
		twoUsers, mayEnd     bool
	}{
		{name: "one user that takes a role", mayEnd: true},
		{name: "two users whose role may end connections", ownerIs: "IN ROLE pg_signal_backend", twoUsers: true, mayEnd: true},
		{name: "two users", twoUsers: true},
		{name: "the function is revoked", setUp: `REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC`},
		{name: "the view is revoked", setUp: `REVOKE SELECT ON pg_stat_activity FROM PUBLIC`},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			url := shared.Database(t)
			owner, _ := newOwner(t, url, "NOLOGIN "+c.ownerIs)
			member := func() string {
				name, asUser := newUser(t, url, "NOINHERIT IN ROLE "+owner)
				execute(t, url, `ALTER ROLE `+name+` SET role = `+owner+`;`+c.setUp)
				return asUser
			}
			asUser := member()
			frozen, proxy := startProxied(t, asUser, shortLease.with(func(t *timing) { t.idle = 2 * time.Second }))
			ids := frozen.submit(jobs("", "locked", "free"))
			var held []uuid.UUID
			testkit.Until(t, "a claim within the short lease", func() bool { held = frozen.claim(2); return held != nil })
			// In the middle of a message no timeout applies; before one, the idle timeout does.
			proxy.set(func() {
				proxy.freezeAt = func(sent []byte) int {
					at := bytes.Index(sent, []byte("stale"))
					if c.mayEnd {
						return at
					}
					return min(at, 0)
				}
			})
			stale := async(func() error { return frozen.Settle(t.Context(), []store.Outcome{success(ids[0], "stale")}) })
			proxy.awaitFrozen(t)

			if c.twoUsers {
				asUser = member()
			}
			survivor := start(t, asUser, fast)
			survivor.await(ids[1], store.Pending)
			survivor.await(ids[0], store.Pending)
			testkit.Same(t, query[string](t, asUser, `SELECT current_user::text`), owner)
			proxy.thaw()
			testkit.WantError(t, testkit.Receive(t, "the frozen write ends", stale))
		})
	}
}

func TestAServerThatDoesNotReadItsAnswerFreesItsLocks(t *testing.T) {
	t.Parallel()
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has tcp_user_timeout")
	}
	s := start(t, database(t), fast.with(func(t *timing) { t.idle = 500 * time.Millisecond }))
	s.submit(jobs("", "locked"))
	testkit.Must(t, s.read(t.Context(), func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		unread := conn.PgConn().Exec(ctx, `SELECT repeat('x', 1000000) FROM (SELECT FROM titanic.jobs FOR UPDATE) j, generate_series(1, 100)`)
		awaitTrue(t, s.url, `SELECT NOT EXISTS (SELECT FROM titanic.jobs FOR UPDATE SKIP LOCKED)`)
		awaitTrue(t, s.url, `SELECT EXISTS (SELECT FROM titanic.jobs FOR UPDATE SKIP LOCKED)`)
		testkit.WantError(t, unread.Close())
		return false, nil
	}))
}
