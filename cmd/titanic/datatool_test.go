package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// storeWithTwoJobs returns an open store with two jobs.
func storeWithTwoJobs(t *testing.T) (s *store.Bolt, dir string) {
	dir = t.TempDir()
	s, err := store.Open(t.Context(), dir, store.Options{})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	jobs := store.Submission{Service: "s\x1b[31m", Bodies: [][][]byte{testkit.Frames("first body"), testkit.Frames("second body")}}
	testkit.Must(t, s.Submit(t.Context(), []store.Submission{jobs})[0].Err)
	return s, dir
}

func TestBackupRestoreAndCompact(t *testing.T) {
	t.Parallel()
	s, dir := storeWithTwoJobs(t)
	backup := filepath.Join(t.TempDir(), "backup.db")
	wantOutput(t, "2 jobs", "backup", "--data", dir, backup)
	wantOutput(t, "is sound: 2 jobs", "check", backup)
	bintest.Run(t, "backup", "--data", dir, backup).Want(t, exitError, "--force")
	for _, args := range [][]string{{"check"}, {"compact"}, {"restore", "--force", backup}} {
		bintest.Run(t, append(args, "--data", dir)...).Want(t, exitError, "in use by another process")
	}

	testkit.Must(t, s.Close())
	wantOutput(t, "2 jobs", "backup", "--force", "--data", dir, backup)
	bintest.Run(t, "restore", "--data", dir, backup).Want(t, exitError, "--force")
	wantOutput(t, "the old data is kept as", "restore", "--force", "--data", dir, backup)
	wantOutput(t, "2 jobs", "compact", "--data", dir)
}

func TestCheckAndSalvage(t *testing.T) {
	t.Parallel()
	s, dir := storeWithTwoJobs(t)
	testkit.Must(t, s.Close())
	file, saved := filepath.Join(dir, "titanic.db"), filepath.Join(t.TempDir(), "saved")
	testkit.Must(t, os.WriteFile(file, []byte(strings.ReplaceAll(testkit.ReadFile(t, file), "first body", "worst body")), 0o600))

	bintest.Run(t, "check", "--data", dir).Want(t, exitError, `\x1b[31m": its request is damaged`, "--salvage")
	wantOutput(t, "2 jobs", "check", "--data", dir, "--salvage", saved)
	wantOutput(t, "is sound: 2 jobs", "check", "--data", saved)
	bintest.Run(t, "check", "--data", dir, "--salvage", saved).Want(t, exitError, "holds data already")
}

func TestDataToolsRefuseWhatIsNotTheirs(t *testing.T) {
	t.Parallel()
	missing, backup := filepath.Join(t.TempDir(), "missing"), filepath.Join(t.TempDir(), "backup.db")
	for _, args := range [][]string{{"check"}, {"compact"}, {"backup", backup}, {"restore", backup}} {
		bintest.Run(t, append(args, "--data", missing)...).Want(t, exitError, "there is no data at")
	}
	for _, path := range []string{missing, backup, backup + ".partial"} {
		_, err := os.Stat(path)
		testkit.WantIs(t, err, os.ErrNotExist)
	}
	bintest.Run(t, "backup", "--data", missing, "-").Want(t, exitUsage, "name a file")
	bintest.Run(t, "compact", "--postgres", "postgres:///unused").Want(t, exitUsage, "pg_dump")
}

func TestMigrate(t *testing.T) {
	t.Parallel()
	cluster := pgtest.New(t)
	source, dir := storeWithTwoJobs(t)
	run := func(data, url string) bintest.Result {
		return bintest.Run(t, "migrate", "--data", data, "--postgres", url)
	}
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
		testkit.Same(t, run(dir, cluster.URL()).Want(t, 0).Stdout, want)
	}
}
