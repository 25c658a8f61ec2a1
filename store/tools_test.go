package store

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// contents is all that Export gives.
type contents struct {
	Total   int64
	Records []Record
	Keys    []Key
	Pauses  []string
	Ticks   []Tick
}

func collect[T any](into *[]T) func(T) error {
	return func(item T) error {
		*into = append(*into, item)
		return nil
	}
}

func exported(t *testing.T, path string) (c contents) {
	t.Helper()
	must(t, Export(t.Context(), path, Exporter{
		Total: func(jobs int64) { c.Total = jobs }, Record: collect(&c.Records), Key: collect(&c.Keys),
		Pause: collect(&c.Pauses), Tick: collect(&c.Ticks),
	}))
	return c
}

func wantContents(t *testing.T, path string, want contents) {
	t.Helper()
	wantSound(t, nil, path)
	testkit.Same(t, exported(t, path), want)
}

func restore(t *testing.T, file, dir string, overwrite bool) error {
	_, _, err := Restore(t.Context(), file, dir, overwrite, nil)
	return err
}

func TestToolsKeepEverything(t *testing.T) {
	dir, elsewhere := sampleDir(t), t.TempDir()
	want := exported(t, dir)
	backup, restored, salvaged := filepath.Join(elsewhere, "backup"), filepath.Join(elsewhere, "a", "b"), filepath.Join(elsewhere, "c")
	must(t, errorOf(Backup(t.Context(), dir, backup, false, nil)))
	must(t, restore(t, backup, restored, false))
	report, err := Salvage(t.Context(), backup, salvaged, nil)
	if must(t, err); report.Faults != 0 || report.Jobs != want.Total {
		t.Errorf("the report is %+v", report)
	}
	must(t, errorOf(Compact(t.Context(), dir, nil)))
	for _, path := range []string{backup, restored, salvaged, dir} {
		wantContents(t, path, want)
	}
	for _, dir := range []string{restored, salvaged, dir} {
		checkSample(t, dir)
	}
}

func TestCompactGivesSpaceBack(t *testing.T) {
	s, dir := openNew(t, realHooks())
	ids := submitMany(t, s, "s", 10_000)
	must(t, s.Forget(t.Context(), ids[10:]))
	wantIs(t, errorOf(Compact(t.Context(), dir, nil)), errInUse)
	wantError(t, errorOf(Check(t.Context(), dir, nil)), "titanic backup")
	must(t, s.Close())
	report, err := Compact(t.Context(), dir, nil)
	must(t, err)
	if size := len(readFile(t, pathIn(dir))); report.Jobs != 10 || report.Size != int64(size) || size > 16*pageSize {
		t.Errorf("the file has %d bytes, and the report is %+v", size, report)
	}
}

func TestBackupWhileServingHasAllThatWasAcknowledged(t *testing.T) {
	dir, backup := t.TempDir(), filepath.Join(t.TempDir(), "backup")
	if runtime.GOOS == "linux" {
		dir = filepath.Join(dir, strings.Repeat("too long for a socket ", 10))
	}
	s := openAt(t, dir, realHooks())
	ids := submitMany(t, s, "s", 5000)
	stopped := make(chan error)
	go func() { stopped <- churn(s, func(uuid.UUID, string) {}) }()
	var copied, size int64
	for range 3 {
		report, err := Backup(t.Context(), dir, backup, true, func(stage string, done, total int64) {
			if stage == StageCopying {
				copied, size = done, total
			}
		})
		if must(t, err); copied != size || size != report.Size {
			t.Errorf("progress ended at %d of %d, for %+v", copied, size, report)
		}
	}
	must(t, s.Close())
	wantIs(t, <-stopped, ErrClosed)
	must(t, restore(t, backup, dir+"2", false))
	wantClaims(t, openAt(t, dir+"2", realHooks()), "s", ids...)
}

func TestAStalledBackupIsDropped(t *testing.T) {
	dir, h := t.TempDir(), realHooks()
	h.snapshotStall = 50 * time.Millisecond
	s := openAt(t, dir, h)
	submit(t, s, one("s", strings.Repeat("more than the socket holds", 200_000)))
	must(t, withSocketPath(dir, func(path string) error {
		conn, err := net.Dial("unix", path)
		must(t, err)
		must(t, errorOf(io.ReadFull(conn, make([]byte, 8))))
		submit(t, s, one("s", "writes go on"))
		testkit.Until(t, "the read ends", func() bool { return s.longReads.Load() == 0 })
		return conn.Close()
	}))
}

func TestToolsOverwriteNothingUnasked(t *testing.T) {
	dir, other, backup := sampleDir(t), t.TempDir(), filepath.Join(t.TempDir(), "backup")
	s := openAt(t, other, realHooks())
	submit(t, s, one("s", "precious"))
	must(t, errorOf(Backup(t.Context(), dir, backup, false, nil)))
	wantIs(t, restore(t, backup, other, true), errInUse)
	wantIs(t, errorOf(Backup(t.Context(), dir, pathIn(other), true, nil)), errInUse) // the file of another server
	must(t, s.Close())
	precious, sample := exported(t, other), exported(t, dir)

	wantIs(t, errorOf(Backup(t.Context(), other, backup, false, nil)), os.ErrExist)
	wantError(t, errorOf(Backup(t.Context(), other, pathIn(other), true, nil)), "the data file itself")
	wantIs(t, restore(t, backup, other, false), os.ErrExist)
	wantIs(t, errorOf(Salvage(t.Context(), dir, other, nil)), os.ErrExist)
	wantContents(t, other, precious)

	_, kept, err := Restore(t.Context(), backup, other, true, nil)
	must(t, err)
	wantContents(t, other, sample)
	wantContents(t, kept, precious)
}

func TestDamageIsNeitherBackedUpNorRestoredAsSound(t *testing.T) {
	dir, elsewhere := sampleDir(t), t.TempDir()
	flipIn(t, dir, "the reply")
	report, err := Backup(t.Context(), dir, filepath.Join(elsewhere, "backup"), false, nil)
	if wantIs(t, err, ErrDamaged); len(report.Problems) != 1 || !strings.Contains(report.Problems[0], "its reply is damaged") {
		t.Errorf("the report is %+v", report)
	}
	wantIs(t, restore(t, filepath.Join(elsewhere, "backup.damaged"), elsewhere, false), ErrDamaged)
	wantFiles(t, elsewhere, "backup.damaged")
	for _, r := range exported(t, dir).Records {
		if r.Job.State == Done {
			t.Errorf("exported as done: %+v", r)
		}
	}
}

func TestSalvageOfATruncatedFile(t *testing.T) {
	dir, _ := storedJobs(t, 100)
	saved := t.TempDir()
	editFile(t, dir, func(data []byte) []byte { return data[:len(data)/2] })
	report, err := Salvage(t.Context(), dir, saved, nil)
	if must(t, err); report.Jobs != 100 || report.Faults != 1 {
		t.Errorf("the report is %+v", report)
	}
	wantSound(t, nil, saved)
}

func TestInterruptedToolsLeaveNothingBehind(t *testing.T) {
	dir, _ := storedJobs(t, 6000)
	out := t.TempDir()
	before := readFile(t, pathIn(dir))
	for name, tool := range map[string]func(context.Context, Progress) error{
		"backup": func(ctx context.Context, p Progress) error {
			return errorOf(Backup(ctx, dir, filepath.Join(out, "backup"), false, p))
		},
		"restore": func(ctx context.Context, p Progress) error {
			_, _, err := Restore(ctx, pathIn(dir), out, false, p)
			return err
		},
		"salvage": func(ctx context.Context, p Progress) error { return errorOf(Salvage(ctx, dir, out, p)) },
		"compact": func(ctx context.Context, p Progress) error { return errorOf(Compact(ctx, dir, p)) },
	} {
		stages := []string{StageCopying, StageChecking}
		if name == "salvage" || name == "compact" {
			stages[0] = StageWriting
		}
		for _, at := range stages {
			ctx, cancel := context.WithCancel(t.Context())
			err := tool(ctx, func(stage string, _, _ int64) {
				if stage == at {
					cancel()
				}
			})
			if cancel(); !errors.Is(err, context.Canceled) || !bytes.Equal(before, readFile(t, pathIn(dir))) {
				t.Fatalf("%s, interrupted while %s: %v", name, at, err)
			}
			wantFiles(t, dir, fileName)
			wantFiles(t, out)
		}
	}
}
