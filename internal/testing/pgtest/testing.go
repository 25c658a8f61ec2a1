package pgtest

import (
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// New starts a cluster that lasts as long as the test.
func New(t testing.TB) *Cluster {
	t.Helper()
	cluster, err := Start(t.Context(), Options{})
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
	conn, err := pgx.Connect(ctx, c.URL())
	testkit.Must(t, err)
	defer func() { _ = conn.Close(ctx) }()
	for _, statement := range []string{"ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()"} {
		_, err := conn.Exec(ctx, statement)
		testkit.Must(t, err)
	}
	testkit.Until(t, "the standby is synchronous", func() (ready bool) {
		testkit.Must(t, conn.QueryRow(ctx, "SELECT EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')").Scan(&ready))
		return ready
	})
	return standby
}

// Database is NewDatabase for a test.
func (c *Cluster) Database(t testing.TB) string {
	t.Helper()
	url, err := c.NewDatabase(t.Context())
	testkit.Must(t, err)
	return url
}
