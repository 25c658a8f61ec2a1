package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	dirMode  = 0o700
	fileMode = 0o600
)

var errInUse = errors.New("in use by another process")

func inUse(path string) error {
	return fmt.Errorf("%s is locked: it is already %w, most likely \"titanic serve\"; stop that, or use another data directory", path, errInUse)
}

// makeDir creates a directory and its parents so that they survive a power cut.
func makeDir(dir string) error {
	dir = filepath.Clean(dir)
	if info, err := os.Stat(dir); err == nil && info.IsDir() {
		return nil
	} else if err == nil {
		return fmt.Errorf("%s is not a directory; name the directory that holds %s", dir, fileName)
	}
	parent := filepath.Dir(dir)
	if parent != dir {
		if err := makeDir(parent); err != nil {
			return err
		}
	}
	if err := os.Mkdir(dir, dirMode); err != nil && !errors.Is(err, os.ErrExist) {
		return fmt.Errorf("creating the data directory: %w", err)
	}
	return syncDir(parent)
}

func syncDir(dir string) error {
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// lockDir takes a data directory, which it creates if need be, or fails at
// once. The lock is on the directory because the data tools replace the file.
func lockDir(dir string) (unlock func(), err error) {
	if err := makeDir(dir); err != nil {
		return nil, err
	}
	file, err := lockFile(dir, unix.LOCK_EX)
	return func() { unlockFile(file) }, err
}

// lockFile opens a file or directory for reading, with the kind of lock that bbolt uses.
func lockFile(path string, how int) (*os.File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	// Where this kind of lock is not offered, bbolt's own will say so.
	if err := unix.Flock(int(file.Fd()), how|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, errors.Join(inUse(path), file.Close())
	}
	return file, nil
}

func unlockFile(file *os.File) {
	_ = unix.Flock(int(file.Fd()), unix.LOCK_UN) // A child being started may hold a copy of the descriptor.
	_ = file.Close()
}

// replaceDataFile is replaceFile for the file of a store. If root does it, the
// file goes to the directory's owner, who will have to open it.
func replaceDataFile(dir string, fill func(*os.File) error) error {
	return replaceFile(filepath.Join(dir, fileName), func(file *os.File) error {
		var info unix.Stat_t
		if os.Geteuid() == 0 && unix.Stat(dir, &info) == nil {
			_ = file.Chown(int(info.Uid), int(info.Gid)) // Some file systems have no owners.
		}
		return fill(file)
	})
}

// replaceFile has fill write a file beside path, and then gives it that name,
// so that path is never seen half written. The file is named the same each
// time, so a run that is killed leaves at most one behind, for the next to reuse.
func replaceFile(path string, fill func(*os.File) error) error {
	partial := path + ".partial"
	if err := os.Remove(partial); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	file, err := os.OpenFile(partial, os.O_RDWR|os.O_CREATE|os.O_EXCL, fileMode)
	if err != nil {
		return err
	}
	if err = fill(file); err == nil {
		err = file.Sync()
	}
	if err == nil && !isAt(file, partial) {
		return errors.Join(fmt.Errorf("another process is writing %s; let it finish", path), file.Close())
	}
	if err = errors.Join(err, file.Close()); err == nil {
		err = os.Rename(partial, path)
	}
	if err != nil {
		_ = os.Remove(partial) // The first error is the one that matters.
		return err
	}
	return syncDir(filepath.Dir(path))
}

func isAt(file *os.File, path string) bool {
	opened, err := file.Stat()
	named, err2 := os.Stat(path)
	return err == nil && err2 == nil && os.SameFile(opened, named)
}
