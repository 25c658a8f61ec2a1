// Package pagefile reads a bbolt file without trusting it. bbolt checks only its
// meta pages, and meets any other bad page with a panic or an endless loop; this
// reader reports the page and goes on. It never writes.
package pagefile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
)

// ErrForeign says that a file has no sound meta page.
var ErrForeign = errors.New("not a bbolt file")

// ErrStructure marks a fault that bbolt would not notice, and would make worse by
// writing: it would follow a loop, lose track of a page, or hand out one in use.
var ErrStructure = errors.New("it does not fit the pages around it")

func badStructure(id uint64) error { return fmt.Errorf("page %d is bad: %w", id, ErrStructure) }

// bbolt's file format, version 2. Numbers are in the machine's byte order.
const (
	magic   = 0xED0CDAED
	version = 2

	headerSize       = 16 // id, kind, count and overflow
	metaSize         = 64 // ending with its checksum
	elementSize      = 16
	bucketHeaderSize = 16 // root page and sequence

	branchPage   = 0x01
	leafPage     = 0x02
	freeListPage = 0x10
	bucketFlag   = 0x01

	noFreeList  = math.MaxUint64
	minPageSize = 1 << 10
	maxPageSize = 64 << 10
)

var order = binary.NativeEndian

type meta struct {
	offset              int64
	pageSize            int64
	root, freeList, top uint64 // pages
	txID                uint64
}

// File is a bbolt file as of its newest sound meta page.
type File struct {
	from     io.ReaderAt
	size     int64
	meta     meta
	lostMeta bool
}

// Open reads the meta pages of a file of the given size.
func Open(from io.ReaderAt, size int64) (*File, error) {
	f := &File{from: from, size: size}
	first, firstOK := f.readMeta(0)
	second, secondOK := meta{}, false
	for at := int64(minPageSize); at <= maxPageSize && !secondOK; at *= 2 {
		if !firstOK || at == first.pageSize {
			second, secondOK = f.readMeta(at)
		}
	}
	if !firstOK && !secondOK {
		return nil, ErrForeign
	}
	if f.meta, f.lostMeta = first, !firstOK || !secondOK; !firstOK || secondOK && second.txID > first.txID {
		f.meta = second
	}
	return f, nil
}

func (f *File) readMeta(offset int64) (meta, bool) {
	raw := make([]byte, metaSize)
	if _, err := f.from.ReadAt(raw, offset+headerSize); err != nil {
		return meta{}, false
	}
	sum := fnv.New64a()
	sum.Write(raw[:metaSize-8])
	m := meta{
		offset: offset, pageSize: int64(order.Uint32(raw[8:])), root: order.Uint64(raw[16:]),
		freeList: order.Uint64(raw[32:]), top: order.Uint64(raw[40:]), txID: order.Uint64(raw[48:]),
	}
	return m, order.Uint32(raw) == magic && order.Uint32(raw[4:]) == version && order.Uint64(raw[56:]) == sum.Sum64() &&
		m.pageSize >= minPageSize && m.pageSize <= maxPageSize && m.top < math.MaxInt64/maxPageSize
}

// PageSize is in bytes.
func (f *File) PageSize() int64 { return f.meta.pageSize }

// Size is how long the file must be to hold its pages.
func (f *File) Size() int64 { return int64(f.meta.top) * f.meta.pageSize }

// MetaOffset is where the meta page in force starts.
func (f *File) MetaOffset() int64 { return f.meta.offset }

// LostMeta reports whether the other meta page is bad.
func (f *File) LostMeta() bool { return f.lostMeta }

// HasFreeList reports whether the last commit saved the list of free pages.
func (f *File) HasFreeList() bool { return f.meta.freeList != noFreeList }

// pages is how many can be read.
func (f *File) pages() uint64 { return min(f.meta.top, uint64(f.size/f.meta.pageSize)) }

// page is a page with its overflow, or the inline page of a small bucket.
type page []byte

func (p page) kind() uint16     { return order.Uint16(p[8:]) }
func (p page) count() int       { return int(order.Uint16(p[10:])) }
func (p page) overflow() uint64 { return uint64(order.Uint32(p[12:])) }

// read reads a page, into buffer if that is large enough.
func (f *File) read(id uint64, buffer []byte) (page, error) {
	if id < 2 || id >= f.pages() {
		return nil, fmt.Errorf("page %d is outside the file, so %w", id, ErrStructure)
	}
	if int64(cap(buffer)) < f.meta.pageSize {
		buffer = make([]byte, f.meta.pageSize)
	}
	p := page(buffer[:f.meta.pageSize])
	_, err := f.from.ReadAt(p, int64(id)*f.meta.pageSize)
	if err == nil && order.Uint64(p) != id {
		return nil, fmt.Errorf("page %d has a bad header", id)
	}
	if err == nil && id+p.overflow() >= f.pages() {
		return nil, badStructure(id)
	}
	if err == nil && p.overflow() > 0 {
		p = make(page, int64(p.overflow()+1)*f.meta.pageSize)
		_, err = f.from.ReadAt(p, int64(id)*f.meta.pageSize)
	}
	if err != nil {
		return nil, fmt.Errorf("page %d cannot be read: %w", id, err)
	}
	return p, nil
}

// FreePages returns the saved list of free pages.
func (f *File) FreePages() ([]uint64, error) {
	p, err := f.read(f.meta.freeList, nil)
	if err != nil {
		return nil, err
	}
	bad := fmt.Errorf("page %d, the list of free pages, is bad", f.meta.freeList)
	count, ids := uint64(p.count()), p[headerSize:]
	if count == math.MaxUint16 {
		count, ids = order.Uint64(ids), ids[8:]
	}
	if p.kind() != freeListPage || count > uint64(len(ids)/8) {
		return nil, bad
	}
	free := make([]uint64, count)
	last := uint64(1)
	for i := range free {
		if free[i] = order.Uint64(ids[8*i:]); free[i] <= last || free[i] >= f.meta.top {
			return nil, bad
		}
		last = free[i]
	}
	return free, nil
}
