package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"

	"github.com/titanic/titanic/mdp"
)

// class says how far into the reserve an op may go on a full disk.
type class int

const (
	frees   class = iota // closes: all of it
	updates              // replies and other changes to stored jobs: a part
	adds                 // new jobs: none
)

// cost is an upper estimate of what an op writes.
type cost struct {
	lookups int   // scattered spots in the tables, each with its own pages to copy
	jobs    int   // records
	bytes   int64 // frames and texts
}

func (c *cost) add(more cost) {
	c.lookups += more.lookups
	c.jobs += more.jobs
	c.bytes += more.bytes
}

func storedSize(frames [][]byte, texts ...string) int64 {
	size := mdp.Size(frames) + int64(len(frames))
	for _, text := range texts {
		size += 2 * int64(len(text)) // in the record and in an index
	}
	return size
}

// space accounts for the file's pages. The file is grown ahead of need, so a
// full disk shows before a transaction starts, and what is left over is a
// reserve that no other program can take: even a delete needs fresh pages.
type space struct {
	size    int64 // of the file, in bytes
	top     int64 // pages below bbolt's high-water mark
	free    int64 // those of them that can be used now
	pending int64 // those of them that are free once older reads end
}

const (
	pagesPerCommit = 40  // the upper levels of all tables
	pagesPerPlace  = 8   // a leaf in each table, and some siblings
	bytesPerJob    = 320 // its record, its index entries and bbolt's own

	minReserve = 512 << 10 / pageSize
	maxReserve = 16 << 20 / pageSize
	minGrowth  = 256 << 10
	maxGrowth  = 4 << 20

	quickToRead = 64 << 20 / pageSize // so many pages can all be read at each start
)

func (s *space) used() int64 { return s.top - s.free - s.pending }

// lacks returns how many bytes the file must grow by for an op to be safe.
func (s *space) lacks(c cost, kind class, longRead bool) int64 {
	need := pagesPerCommit + min(int64(c.lookups)*pagesPerPlace, s.used()) +
		(c.bytes+c.bytes/4+int64(c.jobs)*bytesPerJob)/pageSize
	reserve := min(max(s.top/16, minReserve), maxReserve)
	switch {
	case kind == adds:
		need += reserve
	case kind == updates && c.bytes > 0:
		need += reserve / 2
	case kind == updates:
		need += reserve / 4
	}
	have := s.size/pageSize - s.top + s.free
	if !longRead {
		have += s.pending
	}
	return (need - have) * pageSize
}

// freeListPays reports whether commits should write bbolt's list of free pages.
// Without it, a start after a crash must read every page in use; with it, every
// commit writes the whole list. So it is written when it is short and the data
// is large, as with a backlog.
func (s *space) freeListPays() bool {
	const idsPerPage = pageSize / 8
	return s.used() > quickToRead && s.free+s.pending < idsPerPage*min(s.used()/quickToRead, 8)
}

// measure takes in bbolt's counts. The caller holds mu.
func (b *Bolt) measure() {
	stats := b.db.Stats()
	b.space.free, b.space.pending = int64(stats.FreePageN), int64(stats.PendingPageN)
	if tx, err := b.db.Begin(false); err == nil {
		b.space.top = tx.Size() / pageSize
		release(tx)
	}
	b.space.size = max(b.space.size, b.space.top*pageSize)
}

// findRoom grows the file if need be, and says why if an op still does not fit.
func (b *Bolt) findRoom(c cost, kind class) error {
	if err := b.grow(c, kind); err != nil {
		return b.setFull(err, c)
	}
	return b.findAddressSpace(c, kind)
}

// grow makes the file large enough for an op, or says why it cannot.
func (b *Bolt) grow(c cost, kind class) error {
	lacks := func() int64 { return b.space.lacks(c, kind, b.longReads.Load() > 0) }
	if lack := lacks(); lack > 0 {
		size, err := b.hooks.grow(b.file, lack+min(max(b.space.size/8, minGrowth), maxGrowth)/pageSize*pageSize)
		b.mu.Lock()
		b.space.size = max(b.space.size, size)
		b.mu.Unlock()
		if lacks() > 0 {
			if isDiskFull(err) {
				return diskFull(err)
			}
			return fmt.Errorf("growing the data file failed: %w; check the disk", withoutPath(err))
		}
	}
	return nil
}

// setFull records that there was no room for an op, and returns why.
func (b *Bolt) setFull(why error, refused cost) error {
	if b.full == nil {
		b.log.Error("new jobs are refused until there is room; reads and closes go on", "error", why)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	// One huge job that does not fit must not mark the store as full for good.
	b.full, b.refused = why, cost{bytes: min(refused.bytes, maxGrowth), jobs: min(refused.jobs, commitJobs)}
	return why
}

// recheckSpace clears the mark of a full disk once there is room again.
func (b *Bolt) recheckSpace() {
	if b.full == nil || b.findRoom(b.refused, adds) != nil {
		return
	}
	b.log.Info("there is room for new jobs again")
	b.mu.Lock()
	defer b.mu.Unlock()
	b.full = nil
}

var zeros [256 << 10]byte

// growFile appends up to more bytes and returns the size that is safely on
// disk. It writes real zeros: a commit into a hole, or into space that is
// merely allocated, would have to sync the file system's journal as well.
func growFile(file *os.File, more int64) (int64, error) {
	info, err := file.Stat()
	if err != nil {
		return 0, err
	}
	size := info.Size()
	for end := size + more; size < end && err == nil; {
		var n int
		n, err = file.WriteAt(zeros[:min(int64(len(zeros)), end-size)], size)
		size += int64(n)
	}
	if size > info.Size() {
		if err := file.Sync(); err != nil {
			return 0, errors.Join(err, file.Truncate(info.Size()))
		}
	}
	return size, err
}

func isDiskFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG)
}

func diskFull(cause error) error {
	return fmt.Errorf("%w: the data file cannot grow (%w); close jobs or free disk space", ErrFull, withoutPath(cause))
}

// withoutPath keeps the server's paths out of errors that reach clients.
func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
