package pgtest

import (
	"context"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// New starts a cluster that lasts as long as the test.
func New(t testing.TB) *Cluster {
	t.Helper()
	return forTest(t, func(ctx context.Context) (*Cluster, error) { return Start(ctx, Options{}) })
}

// Standby is StartStandby for as long as the test lasts.
func (c *Cluster) Standby(t testing.TB) *Cluster {
	t.Helper()
	return forTest(t, c.StartStandby)
}

func forTest(t testing.TB, start func(context.Context) (*Cluster, error)) *Cluster {
	t.Helper()
	cluster, err := start(t.Context())
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, cluster.Stop()) })
	return cluster
}

// Database is NewDatabase for a test.
func (c *Cluster) Database(t testing.TB) string {
	t.Helper()
	url, err := c.NewDatabase(t.Context())
	testkit.Must(t, err)
	return url
}
