package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func importFiles(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, content := range files {
		testkit.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	return dir
}

func TestImportedJobsAreServedUnderTheirOldUUIDs(t *testing.T) {
	t.Parallel()
	for flag, place := range map[string]func(*testing.T) string{
		"--data":     (*testing.T).TempDir,
		"--postgres": func(t *testing.T) string { return pgtest.New(t).URL() },
	} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			done, pending, where := uuid.NewString(), uuid.NewString(), place(t)
			dir := importFiles(t, map[string]string{done + "req": "upper\nold", done + "rep": "kept", pending + "req": "upper\nnew"})
			for _, want := range []string{"imported: 2. Already there: 0", "imported: 0. Already there: 2"} {
				wantOutput(t, want, "import", dir, flag, where)
			}

			endpoint := testkit.FreeEndpoint(t)
			bintest.Start(t, "serve", flag, where, "--bind", endpoint, "--http", "off").Await(endpoint)
			bintest.Start(t, "worker", "upper", "--broker", endpoint, "--", "tr", "a-z", "A-Z")
			for id, want := range map[string]string{done: "kept", pending: "NEW"} {
				testkit.Same(t, bintest.Run(t, "reply", id, "--wait", "25s", "--broker", endpoint).Want(t, 0).Stdout, want)
			}
		})
	}
}

func TestImportNamesUnreadableFilesAndExits1(t *testing.T) {
	t.Parallel()
	bad := uuid.NewString() + ".req"
	dir := importFiles(t, map[string]string{bad: "rubbish", "\x1b[2J.req": "", uuid.NewString() + "req": "upper\nsound"})
	result := bintest.Run(t, "import", dir).Want(t, 1, bad, "[2J.req")
	if !strings.Contains(result.Stdout, "imported: 1.") || strings.Contains(result.Stderr, "\x1b") {
		t.Errorf("got %q and %q", result.Stdout, result.Stderr)
	}
}

func TestImportOfNoDirectoryMakesNoStore(t *testing.T) {
	t.Parallel()
	data := filepath.Join(t.TempDir(), "data")
	bintest.Run(t, "import", "absent", "--data", data).Want(t, 1, "absent")
	_, err := os.Stat(data)
	testkit.WantIs(t, err, os.ErrNotExist)
}
