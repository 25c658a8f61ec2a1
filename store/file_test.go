package store

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestNewDataIsPrivate(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "data")
	s := openAt(t, dir, realHooks())
	for path, want := range map[string]os.FileMode{
		filepath.Dir(dir): dirMode, dir: dirMode, pathIn(dir): fileMode, filepath.Join(dir, socketName): fileMode,
	} {
		info, err := os.Stat(path)
		must(t, err)
		if info.Mode().Perm() != want {
			t.Errorf("%s has mode %v, want %v", path, info.Mode().Perm(), want)
		}
	}
	must(t, s.Close())
	wantFiles(t, dir, fileName)
}

func wantFiles(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	var names []string
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	testkit.Same(t, names, want)
}

func TestSecondOpenerIsRefused(t *testing.T) {
	first, dir := openNew(t, realHooks())
	wantError(t, errorOf(Open(t.Context(), dir, Options{})), "in use by another process")
	submit(t, first, one("s", "the first is unharmed"))
	wantFiles(t, dir, socketName, fileName)
}

func TestInterruptedCreationStartsAfresh(t *testing.T) {
	dir := t.TempDir()
	must(t, os.WriteFile(pathIn(dir)+".partial", []byte("half a file"), fileMode))
	wantSound(t, openAt(t, dir, realHooks()), dir)
	wantFiles(t, dir, fileName)
}

func TestUnusableFilesAreRefusedAndLeftUntouched(t *testing.T) {
	replace := func(edit func([]byte) []byte) func(*testing.T, string) {
		return func(t *testing.T, dir string) { editFile(t, dir, edit) }
	}
	cut := func(keep func(size int) int) func(*testing.T, string) {
		return replace(func(data []byte) []byte { return data[:keep(len(data))] })
	}
	for name, c := range map[string]struct {
		damage func(t *testing.T, dir string)
		want   string
	}{
		"empty":             {cut(func(int) int { return 0 }), "is empty"},
		"a few bytes":       {cut(func(int) int { return 40 }), "not a Titanic data file"},
		"one page":          {cut(func(int) int { return pageSize }), "truncated"},
		"only the meta":     {cut(func(int) int { return 2 * pageSize }), "truncated"},
		"half":              {cut(func(size int) int { return size / 2 }), "truncated"},
		"all but one byte":  {cut(func(size int) int { return size - 1 }), "truncated"},
		"text":              {replace(func([]byte) []byte { return bytes.Repeat([]byte("text\n"), 9999) }), "not a Titanic data file"},
		"zeros":             {replace(func(data []byte) []byte { return make([]byte, len(data)) }), "not a Titanic data file"},
		"all but meta lost": {replace(func(data []byte) []byte { clear(data[2*pageSize:]); return data }), "unreadable"},
		"another program's bbolt file": {func(t *testing.T, dir string) {
			must(t, os.Remove(pathIn(dir)))
			editTables(t, dir, nil, func(tx *bbolt.Tx) error {
				_, err := tx.CreateBucket([]byte("jobs"))
				return err
			})
		}, "not a Titanic data file"},
		"newer format": {func(t *testing.T, dir string) {
			editTables(t, dir, nil, func(tx *bbolt.Tx) error {
				return tx.Bucket(tableNames[headerTable]).Put(formatKey, seal(headerTable, formatKey, binary.AppendUvarint(nil, formatVersion+1)))
			})
		}, "newer format"},
		"bad list of free pages": {func(t *testing.T, dir string) {
			editPages(t, dir, func(page []byte) bool { return binary.NativeEndian.Uint16(page[8:]) == 0x10 }, wipe)
		}, "--salvage"},
		"a page that claims its neighbours": {func(t *testing.T, dir string) {
			editPages(t, dir, holding(numbered(100)), func(page []byte) { binary.NativeEndian.PutUint32(page[12:], 1) })
		}, "does not fit"},
		"bad page after a crash": {func(t *testing.T, dir string) {
			dropFreeList(t, dir)
			editPages(t, dir, holding(numbered(100)), wipe)
		}, "--salvage"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir, _ := storedJobs(t, 200)
			c.damage(t, dir)
			before := readFile(t, pathIn(dir))
			for range 2 { // The first try leaves no lock behind.
				wantError(t, errorOf(Open(t.Context(), dir, Options{})), c.want, pathIn(dir))
			}
			wantError(t, errorOf(Check(t.Context(), dir, nil)))
			wantError(t, errorOf(Compact(t.Context(), dir, nil)))
			if !bytes.Equal(before, readFile(t, pathIn(dir))) {
				t.Error("the file was changed")
			}
			wantFiles(t, dir, fileName)
		})
	}
}

// editPages changes each page of a data file that is chosen.
func editPages(t *testing.T, dir string, chosen func(page []byte) bool, edit func(page []byte)) {
	t.Helper()
	editFile(t, dir, func(data []byte) []byte {
		for page := range slices.Chunk(data, pageSize) {
			if chosen(page) {
				edit(page)
			}
		}
		return data
	})
}

func holding(text []byte) func([]byte) bool {
	return func(page []byte) bool { return bytes.Contains(page, text) }
}

func wipe(page []byte) { clear(page) }

func TestEitherMetaPageMayBeLostAfterACleanStop(t *testing.T) {
	for page := range 2 {
		s, dir := openNew(t, realHooks())
		id := submit(t, s, one("s", "the last commit"))
		must(t, s.Close())
		editFile(t, dir, func(data []byte) []byte {
			clear(data[page*pageSize:][:pageSize])
			return data
		})
		s = openAt(t, dir, realHooks())
		wantState(t, s, id, Pending)
		submit(t, s, one("s", "more"))
		wantSound(t, s, dir)
	}
}
