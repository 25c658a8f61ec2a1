package postgres

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/storetest"
)

// shared serves the tests that do the cluster no harm, each with its own database.
var shared *pgtest.Cluster

func TestMain(m *testing.M) {
	var err error
	if shared, err = pgtest.Start(context.Background(), pgtest.Options{}); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	status := m.Run()
	if log := shared.Log(); strings.Contains(log, "deadlock detected") {
		fmt.Fprintln(os.Stderr, "there was a deadlock:\n"+log)
		status = 1
	}
	if err := shared.Stop(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		status = 1
	}
	os.Exit(status)
}

// spare holds databases to use again, as making one costs more than most tests.
var spare = make(chan string, 64)

// database returns the URL of one that Titanic has not used.
func database(t *testing.T) (url string) {
	t.Helper()
	select {
	case url = <-spare:
		execute(t, url, `DROP SCHEMA IF EXISTS titanic CASCADE`)
	default:
		url = shared.Database(t)
	}
	t.Cleanup(func() {
		select {
		case spare <- url:
		default:
		}
	})
	return url
}

func emptyDatabase(t *testing.T) storetest.Opener {
	url := database(t)
	return func(options store.Options) (store.Store, error) { return Open(t.Context(), url, options) }
}

func TestSuite(t *testing.T) {
	t.Parallel()
	storetest.Run(t, emptyDatabase)
}

func TestModel(t *testing.T) {
	t.Parallel()
	storetest.Model(t, emptyDatabase)
}
