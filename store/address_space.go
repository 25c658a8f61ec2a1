package store

import (
	"fmt"
	"math/bits"

	"golang.org/x/sys/unix"
)

// findAddressSpace says why an op does not fit under a cap on addresses. bbolt
// drops its mapping before it makes a larger one, and if that fails nothing can
// be read or written again. So the end of the mapping counts as the end of the
// disk, with the same reserve, unless a larger one is to be had.
func (b *Bolt) findAddressSpace(c cost, kind class) error {
	if !b.remaps {
		return nil
	}
	mapped := mappingFor((b.space.top + 1) * pageSize)
	within := b.space
	within.size = mapped - 2*pageSize
	lack := within.lacks(c, kind, b.longReads.Load() > 0)
	if lack <= 0 {
		return nil
	}
	more := mappingFor(max(b.space.size, mapped+lack)) - mapped
	const heapGrowth = 64 << 20 // what the commit itself may take first
	if err := b.hooks.tryMapping(more + min(more, heapGrowth)); err != nil {
		return b.setFull(fmt.Errorf("%w: no more of the data file can be mapped (%w); close jobs or raise ulimit -v", ErrFull, err), c)
	}
	return nil
}

// mappingFor is the size that bbolt maps for a file: powers of two, and then whole gigabytes.
func mappingFor(size int64) int64 {
	const step = 1 << 30
	if size > step {
		return (size + step - 1) / step * step
	}
	return 1 << bits.Len64(uint64(size-1))
}

func tryMapping(size int64) error {
	trial, err := unix.Mmap(-1, 0, int(size), unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return err
	}
	return unix.Munmap(trial)
}
