package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/titanic/titanic/internal/storage"
)

// Compact rewrites a stopped store's file without its free space, which takes
// room for a second copy of the live data. The old file stays in place until
// the new one is whole, and for good if it is damaged.
func Compact(ctx context.Context, dir string, progress Progress) (report Report, err error) {
	err = withSource(filepath.Join(dir, fileName), func(s *source) error {
		unlock, err := lockDir(dir)
		if err != nil {
			return err
		}
		defer unlock()
		if !isAt(s.file, s.file.Name()) {
			return inUse(dir) // Another tool has just replaced the file.
		}
		if err := s.check(ctx, &report, progress); err != nil {
			return err
		}
		return s.rebuild(ctx, dir, &report, progress, func(*Bolt) error { return nil })
	})
	return report, err
}

// Salvage makes a sound store in newDir out of all that can be read at path, a
// data directory or a file, which it leaves as it is. Jobs that are known but
// cannot be served come over as failed. The report lists the damage.
func Salvage(ctx context.Context, path, newDir string, progress Progress) (report Report, err error) {
	err = withSource(path, func(s *source) error {
		if _, err := os.Lstat(filepath.Join(newDir, fileName)); err == nil {
			return fmt.Errorf("%s holds data already (%w); name a new directory", newDir, os.ErrExist)
		}
		unlock, err := lockDir(newDir)
		if err != nil {
			return err
		}
		defer unlock()
		if want := max(s.Size(), s.head().fileSize); s.size < want {
			report.fault(fmt.Errorf("the file is truncated: it has %d of %d bytes", s.size, want))
		}
		return s.rebuild(ctx, newDir, &report, progress, func(b *Bolt) error { return b.cleanUp(ctx, &report, progress) })
	})
	return report, err
}

// rebuild makes dir's data file out of the source's values. finish runs on the
// new store before the file gets its name.
func (s *source) rebuild(ctx context.Context, dir string, report *Report, progress Progress, finish func(*Bolt) error) error {
	return replaceDataFile(dir, func(file *os.File) error {
		if err := createFile(file); err != nil {
			return err
		}
		b, err := load(ctx, file.Name(), Options{}, realHooks())
		if err != nil {
			return err
		}
		b.db.NoSync = true // The file is synced once, when it is whole.
		if err = s.copyValues(ctx, b, report, progress); err == nil {
			err = finish(b)
		}
		if err == nil {
			b.closing = true
			err = errors.Join(b.commitOne(touch), ctx.Err())
		}
		report.Size = b.space.size
		return errors.Join(err, b.db.Close())
	})
}

// copyValues leaves out values that are damaged, but for job records: the
// store knows what to do about those.
func (s *source) copyValues(ctx context.Context, to *Bolt, report *Report, progress Progress) error {
	type value struct {
		in          table
		key, sealed []byte
	}
	var values []value
	var size int
	seq := s.head().seq
	flush := func() error {
		defer func() { values, size = values[:0], 0 }()
		return to.commitOne(func(t *txn) error {
			t.head.seq = seq
			for _, v := range values {
				t.putSealed(v.in, v.key, v.sealed)
			}
			return touch(t)
		})
	}
	err := s.eachValue(ctx, StageWriting, report, progress, func(in table, key, sealed []byte) error {
		if _, ok := unseal(in, key, sealed); !ok {
			report.fault(fmt.Errorf("the entry %.32x among the %v is damaged", key, in))
			if in != jobsTable || len(key) > storage.MaxName {
				return nil
			}
			sealed = nil
		}
		if in == headerTable {
			return nil
		}
		values = append(values, value{in, bytes.Clone(key), bytes.Clone(sealed)})
		if size += len(key) + len(sealed); size < commitBytes/2 {
			return nil
		}
		return flush()
	})
	if err != nil {
		return err
	}
	return flush()
}

// cleanUp makes a store that lacks some of its values consistent again.
func (b *Bolt) cleanUp(ctx context.Context, report *Report, progress Progress) error {
	if err := b.commitOne((*txn).rebuildIndexes); err != nil {
		return err
	}
	return b.commitOne(func(t *txn) error {
		// The audit reads only, and ends before the first change.
		a := audit{view: &t.view, ctx: ctx, report: report}
		if err := a.run(progress); err != nil {
			return err
		}
		for _, id := range a.badDetails {
			if _, err := t.change(id, t.keepSoundDetails); err != nil {
				return err
			}
		}
		for i := range a.failures {
			if _, err := t.failJob(&a.failures[i]); err != nil {
				return err
			}
		}
		for _, id := range a.badRequests {
			t.deleteFrames(requestsTable, id)
			t.deleteFrames(gatheredTable, id)
		}
		for _, key := range a.badKeys {
			t.delete(keysTable, key)
		}
		for id := range a.orphans {
			if !t.replaceRecord(id, unknownService) {
				t.deleteFrames(requestsTable, id)
				t.deleteFrames(repliesTable, id)
			}
		}
		report.Jobs = t.total.Jobs
		return nil
	})
}

// keepSoundDetails drops a job's history or checkpoint if it is damaged.
func (t *txn) keepSoundDetails(r *record) bool {
	history, _ := t.history(r)
	checkpoint, _ := t.checkpoint(r)
	t.putHistory(r, history)
	t.putCheckpoint(r, checkpoint)
	t.putRecord(r)
	return true
}
