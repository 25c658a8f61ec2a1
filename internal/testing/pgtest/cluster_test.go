package pgtest

import (
	"net"
	"os"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestNothingOutlivesTheOwner(t *testing.T) {
	cluster := New(t)
	testkit.Must(t, cluster.Kill())
	testkit.Until(t, "a restart", func() bool { return cluster.Restart(t.Context()) == nil })
	cluster.Database(t)
	testkit.Must(t, cluster.Freeze())

	// This is all that the cleaner sees of its owner's death.
	testkit.Must(t, cluster.cleanerStdin.Close())
	testkit.Until(t, "the data is removed", func() bool {
		_, err := os.Stat(cluster.data())
		return os.IsNotExist(err)
	})
	if conn, err := net.Dial("tcp", cluster.Address); err == nil {
		t.Errorf("the server still listens on %v", conn.RemoteAddr())
	}
}
