package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"go.etcd.io/bbolt"
)

// Progress is told how far a stage of a data tool has come. It may be nil.
type Progress func(stage string, done, total int64)

// The stages. StageChecking counts jobs, and the others bytes.
const (
	StageCopying  = "copying"
	StageReading  = "reading"
	StageChecking = "checking"
	StageWriting  = "writing"
)

func (p Progress) report(stage string, done, total int64) {
	if p != nil {
		p(stage, done, total)
	}
}

// Report is what a data tool found.
type Report struct {
	Jobs     int64    // in the file that it wrote or checked
	Size     int64    // of that file, in bytes
	Faults   int64    // how many pieces of damage it met
	Problems []string // the first of them, described
}

const maxProblems = 50

func (r *Report) fault(err error) {
	if r.Faults++; len(r.Problems) < maxProblems {
		r.Problems = append(r.Problems, err.Error())
	}
}

// damaged is the error for a file with faults, or nil.
func (r *Report) damaged(path string) error {
	if r.Faults == 0 {
		return nil
	}
	return &damagedFile{path}
}

type damagedFile struct{ path string }

func (d *damagedFile) Error() string {
	return d.path + ` is damaged; restore a backup, or save what is sound with "titanic check --salvage"`
}

func (*damagedFile) Unwrap() error { return ErrDamaged }

// withSource runs use on the file at path, or in the data directory at path.
func withSource(path string, use func(*source) error) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		path = filepath.Join(path, fileName)
	}
	s, err := openSource(path)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("there is no data at %s (%w); check the path", path, os.ErrNotExist)
	} else if err != nil {
		return err
	}
	defer s.close()
	return use(s)
}

// Check reads all of a data directory's file, or of a backup, and changes
// nothing. If it finds damage, its error is ErrDamaged. No server may have the
// file open; Backup checks a running server's data.
func Check(ctx context.Context, path string, progress Progress) (report Report, err error) {
	err = withSource(path, func(s *source) error { return s.check(ctx, &report, progress) })
	if errors.Is(err, errInUse) {
		err = fmt.Errorf(`%s is %w; stop the server, or run "titanic backup", which checks its copy`, path, errInUse)
	}
	return report, err
}

func (s *source) check(ctx context.Context, report *Report, progress Progress) error {
	report.Size = s.size
	if err := s.checkSize(); err != nil {
		report.fault(err)
	}
	if err := s.checkPages(ctx, report, progress); err != nil {
		return err
	}
	err := s.view(func(v *view) error {
		a := audit{view: v, ctx: ctx, report: report}
		return a.run(progress)
	})
	if errors.Is(err, ErrDamaged) {
		report.fault(err)
	} else if err != nil {
		return err
	}
	return report.damaged(s.file.Name())
}

// checkPages returns nil only if bbolt can read the file safely.
func (s *source) checkPages(ctx context.Context, report *Report, progress Progress) error {
	before := report.Faults
	if err := s.eachValue(ctx, StageReading, report, progress, func(table, []byte, []byte) error { return nil }); err != nil {
		return err
	}
	if report.Faults > before {
		return report.damaged(s.file.Name())
	}
	return nil
}

// eachValue visits all that can be reached in the file, and reports its bad pages.
func (s *source) eachValue(ctx context.Context, stage string, report *Report, progress Progress,
	visit func(in table, key, value []byte) error,
) error {
	const step = 1 << 20
	var read, told int64
	return s.Walk(ctx, func(bucket, key, value []byte) error {
		if read += int64(len(key) + len(value)); read > told+step {
			told = read
			progress.report(stage, read, s.Size())
		}
		in := slices.IndexFunc(tableNames[:], func(name []byte) bool { return bytes.Equal(name, bucket) })
		if in < 0 {
			report.fault(fmt.Errorf("a value is in the unknown table %q", bucket))
			return nil
		}
		return visit(table(in), key, value)
	}, report.fault)
}

// view reads the file through bbolt, which checkPages must have allowed.
func (s *source) view(read func(*view) error) error {
	db, err := bbolt.Open(s.file.Name(), fileMode, &bbolt.Options{ReadOnly: true, Timeout: lockWait})
	if err != nil {
		return openError(s.file.Name(), err)
	}
	err = db.View(func(tx *bbolt.Tx) error {
		return catchDamage(func() error { return read(&view{tx: tx, format1: s.format == 1}) })
	})
	return errors.Join(err, db.Close())
}
