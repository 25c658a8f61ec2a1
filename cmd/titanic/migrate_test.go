package main

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func TestMigrate(t *testing.T) {
	t.Parallel()
	cluster, dir := pgtest.New(t), t.TempDir()
	run := func(data, url string) bintest.Result {
		return bintest.Run(t, "migrate", "--data", data, "--postgres", url)
	}
	source, err := store.Open(t.Context(), dir, store.Options{})
	testkit.Must(t, err)
	jobs := store.Submission{Service: "echo", Bodies: [][][]byte{testkit.Frames("a"), testkit.Frames("b")}}
	testkit.Must(t, source.Submit(t.Context(), []store.Submission{jobs})[0].Err)
	run(dir, cluster.URL()).Want(t, 1, "in use")
	testkit.Must(t, source.Close())

	bintest.Run(t, "migrate", "--data", dir).Want(t, 2, "--postgres")
	run(filepath.Join(dir, "absent"), cluster.URL()).Want(t, 1, "absent")
	run(dir, "postgres://titanic@"+testkit.FreeAddress(t)+"/titanic").Want(t, 1, "connection refused")
	refused := run(dir, strings.Replace(cluster.URL(), cluster.Password, "mistyped", 1)).Want(t, 1, "authentication failed")
	if strings.Contains(refused.Stderr, "mistyped") {
		t.Errorf("the password is shown: %s", refused.Stderr)
	}

	for _, want := range []string{"copied 2 jobs\n", "copied 0 jobs; skipped 2 copied before\n"} {
		if got := run(dir, cluster.URL()).Want(t, 0).Stdout; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
