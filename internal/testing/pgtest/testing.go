package pgtest

import (
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// New starts a cluster that lasts as long as the test.
func New(t testing.TB) *Cluster {
	t.Helper()
	return startFor(t, Options{})
}

func startFor(t testing.TB, options Options) *Cluster {
	t.Helper()
	cluster, err := Start(t.Context(), options)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, cluster.Stop()) })
	return cluster
}

// Standby starts a copy of c that lasts as long as the test, and returns once c's commits wait for it.
func (c *Cluster) Standby(t testing.TB) *Cluster {
	t.Helper()
	ctx := t.Context()
	standby, err := create(ctx, c.options, c.Password, func(standby *Cluster) error {
		return c.programs.run(ctx, "pg_basebackup", "-D", standby.data(), "-d", c.URL(),
			"--write-recovery-conf", "--checkpoint", "fast", "--no-sync")
	})
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, standby.Stop()) })
	c.execute(t, "ALTER SYSTEM SET synchronous_standby_names = '*'")
	c.execute(t, "SELECT pg_reload_conf()")
	testkit.Until(t, "the standby is synchronous", func() bool {
		return c.execute(t, "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'") > 0
	})
	return standby
}

// Database makes an empty database and returns its URL. It is safe for concurrent use.
func (c *Cluster) Database(t testing.TB) string {
	t.Helper()
	name := fmt.Sprint("titanic", c.databases.Add(1))
	c.execute(t, "CREATE DATABASE "+name+" TEMPLATE template0")
	return c.urlOf(name)
}

// execute returns how many rows a statement gave or changed.
func (c *Cluster) execute(t testing.TB, statement string) int64 {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), c.URL())
	testkit.Must(t, err)
	result, err := conn.Exec(t.Context(), statement)
	testkit.Must(t, errors.Join(err, conn.Close(t.Context())))
	return result.RowsAffected()
}
