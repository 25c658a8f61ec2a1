package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// Backup copies the store in dir, as of one moment, to a file, whether or not
// a server has it open. The file gets its name only once it is whole, checked
// and synced; a copy that shows damage gets ".damaged" after the name. Unless
// overwrite is set, a file that exists is refused with os.ErrExist.
func Backup(ctx context.Context, dir, file string, overwrite bool, progress Progress) (report Report, err error) {
	if err := checkBackupName(dir, file, overwrite); err != nil {
		return Report{}, err
	}
	err = replaceFile(file, func(to *os.File) error {
		err := withSource(filepath.Join(dir, fileName), func(s *source) error { return s.copyTo(ctx, to, progress) })
		if errors.Is(err, errInUse) {
			err = receiveSnapshot(ctx, dir, to, progress)
		}
		if err != nil {
			return err
		}
		if report, err = Check(ctx, to.Name(), progress); errors.Is(err, ErrDamaged) {
			kept := file + ".damaged"
			return errors.Join(&damagedFile{"the data in " + dir + ", copied to " + kept + ","}, to.Sync(), os.Rename(to.Name(), kept))
		}
		return err
	})
	return report, err
}

func checkBackupName(dir, file string, overwrite bool) error {
	info, err := os.Stat(file)
	if err != nil {
		return nil //nolint:nilerr // If it is not merely absent, creating it will say what is wrong.
	}
	live, err := os.Stat(filepath.Join(dir, fileName))
	switch {
	case !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a regular file; name the file to create", file)
	case err == nil && os.SameFile(info, live):
		return fmt.Errorf("%s is the data file itself; name another", file)
	case !overwrite:
		return fmt.Errorf("%s: %w", file, os.ErrExist)
	}
	old, err := lockFile(file, unix.LOCK_SH) // It may be another server's data.
	if err == nil {
		unlockFile(old)
	}
	return err
}

func (s *source) copyTo(ctx context.Context, to io.Writer, progress Progress) error {
	return copyBytes(ctx, to, io.NewSectionReader(s.file, 0, s.size), s.size, progress)
}

// Restore makes a backup the data in dir, where no server may be running. The
// copy is checked before it gets its name. If dir holds data, Restore refuses
// with os.ErrExist, or with overwrite set keeps that file under the name it returns.
func Restore(ctx context.Context, file, dir string, overwrite bool, progress Progress) (report Report, kept string, err error) {
	err = withSource(file, func(s *source) error {
		unlock, err := lockDir(dir)
		if err != nil {
			return err
		}
		defer unlock()
		path := filepath.Join(dir, fileName)
		_, err = os.Lstat(path)
		occupied := err == nil
		if occupied && !overwrite {
			return fmt.Errorf("%s: %w", path, os.ErrExist)
		}
		return replaceDataFile(dir, func(to *os.File) (err error) {
			if err := s.copyTo(ctx, to, progress); err != nil {
				return err
			}
			if report, err = Check(ctx, to.Name(), progress); errors.Is(err, ErrDamaged) {
				return fmt.Errorf("nothing was restored: %w", &damagedFile{file})
			} else if err != nil || !occupied {
				return err
			}
			// A link, so that there is no moment with no data file.
			kept = path + ".replaced-" + time.Now().UTC().Format("20060102T150405.000Z")
			return os.Link(path, kept)
		})
	})
	return report, kept, err
}
