package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"golang.org/x/sys/unix"

	"github.com/titanic/titanic/store/internal/pagefile"
)

// lockWait is the shortest wait that bbolt offers; zero would mean for ever.
const lockWait = time.Millisecond

// createFile makes a store with no jobs out of an empty file.
func createFile(file *os.File) error {
	db, err := bbolt.Open(file.Name(), fileMode, &bbolt.Options{Timeout: lockWait, PageSize: pageSize, NoSync: true, NoGrowSync: true})
	if err != nil {
		return err
	}
	err = db.Update(func(tx *bbolt.Tx) error {
		t := txn{view: view{tx: tx}, arena: new(arena)}
		t.addTables(0)
		return t.finish()
	})
	if err == nil {
		err = db.Update(func(*bbolt.Tx) error { return nil }) // So that both meta pages show a store.
	}
	return errors.Join(err, db.Close())
}

// source is a data file opened only for reading, page by page.
type source struct {
	*pagefile.File
	file   *os.File
	size   int64
	format uint64
}

func (s *source) close() { unlockFile(s.file) }

// openSource refuses all but a data file in a known format, whole or not. It
// leaves bbolt out of it, which trusts what it reads. No server can open the
// file until it is closed.
func openSource(path string) (_ *source, err error) {
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file; move it away, or name another", path)
	case info.Size() == 0:
		return nil, fmt.Errorf("%s is empty, so it has been truncated; restore a backup, or delete it to start with no jobs", path)
	}
	s := &source{size: info.Size()}
	if s.file, err = lockFile(path, unix.LOCK_SH); err != nil {
		return nil, err
	}
	if s.File, err = pagefile.Open(s.file, s.size); err == nil {
		err = s.checkFormat()
	}
	switch {
	case err == nil:
		return s, nil
	case errors.Is(err, pagefile.ErrForeign):
		err = fmt.Errorf("%s is not a Titanic data file, or its start is destroyed; move it away, or name another", path)
	case errors.Is(err, errNewer):
		err = fmt.Errorf("%s is in %w", path, err)
	case s.File != nil && s.size < s.Size():
		err = s.truncated(s.Size())
	default:
		err = fmt.Errorf("%w: the root of %s is unreadable (%w); restore a backup", ErrDamaged, path, err)
	}
	s.close()
	return nil, err
}

var errNewer = errors.New("a newer format")

func (s *source) checkFormat() error {
	value, err := s.Get(tableNames[headerTable], formatKey)
	if err != nil {
		return err
	}
	if value == nil || s.PageSize() != pageSize {
		return pagefile.ErrForeign
	}
	payload, ok := unseal(headerTable, formatKey, value)
	s.format, _ = binary.Uvarint(payload)
	switch {
	case !ok || s.format == 0:
		return errors.New("the format number is damaged")
	case s.format > formatVersion:
		return fmt.Errorf("%w (%d) than this Titanic reads (%d); run a newer Titanic", errNewer, s.format, formatVersion)
	}
	return nil
}

// checkSize reports a file that is shorter than it was, even if the part lost
// was spare: whatever cut it may have done more.
func (s *source) checkSize() error {
	if want := max(s.Size(), s.head().fileSize); s.size < want {
		return s.truncated(want)
	}
	return nil
}

// head is zero if it is damaged; a repair restores it.
func (s *source) head() (h head) {
	value, _ := s.Get(tableNames[headerTable], headKey)
	if payload, ok := unseal(headerTable, headKey, value); ok {
		h, _ = decodeHead(payload)
	}
	return h
}

func (s *source) truncated(want int64) error {
	return fmt.Errorf(`%s is truncated: it has %d of %d bytes; restore a backup, or run "titanic check --salvage"`, s.file.Name(), s.size, want)
}

// fileState is what validateFile finds.
type fileState struct {
	size          int64
	format        uint64
	freeListSaved bool
}

// validateFile makes sure, without writing, that bbolt can open a file. If the list of
// free pages was not saved, bbolt walks all pages to find them, on a goroutine
// where a bad one would end the process; so they are walked here first. A small
// file is walked in any case, for the faults that writing would spread.
func validateFile(ctx context.Context, path string, log *slog.Logger) (fileState, error) {
	s, err := openSource(path)
	if err != nil {
		return fileState{}, err
	}
	defer s.close()
	if err := s.checkSize(); err != nil {
		return fileState{}, err
	}
	if s.LostMeta() {
		log.Warn("one of the data file's two meta pages is bad; unless power failed while it was written, the last commit may be lost")
	}
	var problem error
	var warned bool
	if s.HasFreeList() {
		_, problem = s.FreePages()
	}
	if problem == nil && (!s.HasFreeList() || s.Size() <= quickToRead*pageSize) {
		err := s.Walk(ctx, nil, func(err error) {
			if !s.HasFreeList() || errors.Is(err, pagefile.ErrStructure) {
				problem = err
			} else if !warned {
				warned = true
				log.Error("the data file has bad pages, whose jobs cannot be served; "+salvageAdvice, "error", err)
			}
		})
		if err != nil {
			return fileState{}, err
		}
	}
	if problem != nil {
		return fileState{}, fmt.Errorf(`%w: in %s, %w; run "titanic check --salvage", or restore a backup`, ErrDamaged, path, problem)
	}
	return fileState{s.size, s.format, s.HasFreeList()}, nil
}

func openForWriting(path string, mapping int) (db *bbolt.DB, file *os.File, err error) {
	options := bbolt.Options{
		Timeout:         lockWait,
		InitialMmapSize: mapping,
		FreelistType:    bbolt.FreelistMapType, // The default one costs time by its length at each commit.
		NoFreelistSync:  true,                  // Chosen anew for each commit.
		NoGrowSync:      true,                  // growFile does it, and leaves no holes.
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag&^os.O_CREATE, mode)
			return file, err
		},
	}
	db, err = bbolt.Open(path, fileMode, &options)
	return db, file, openError(path, err)
}

func openError(path string, err error) error {
	if errors.Is(err, bolterrors.ErrTimeout) {
		return inUse(path)
	} else if err != nil {
		return fmt.Errorf("opening %s: %w", path, err)
	}
	return nil
}

// mapSize is far more than the file needs, because mapping it anew waits for
// all reads and stops all others. It costs only addresses, unless they are capped.
func mapSize(fileSize int64) int {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_AS, &limit); err != nil || limit.Cur < 1<<40 || math.MaxInt == math.MaxInt32 {
		return 0
	}
	return int(2*fileSize + 64<<30)
}

// resyncMeta makes sure that the disk has the newest commit, by writing its meta
// page again and syncing. The older one is left alone, so a torn write is safe.
func resyncMeta(file *os.File) error {
	pages, err := pagefile.Open(file, 2*pageSize)
	if err != nil {
		return err
	}
	page := make([]byte, pageSize)
	if _, err := file.ReadAt(page, pages.MetaOffset()); err != nil {
		return err
	}
	if _, err := file.WriteAt(page, pages.MetaOffset()); err != nil {
		return err
	}
	return file.Sync()
}
