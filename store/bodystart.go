package store

import (
	"context"
	"encoding/binary"
	"math"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// BodyStarts returns the start of each job's request, for the server.
func (b *Bolt) BodyStarts(ctx context.Context, ids []uuid.UUID) ([]storage.BodyStart, error) {
	starts := make([]storage.BodyStart, len(ids))
	err := b.read(ctx, func(*view) error { return nil }, func(v *view) error {
		for i, id := range ids {
			_ = catchDamage(func() error { // One job's damage must not hide the others.
				more := v.addFrameStarts(&starts[i], requestsTable, id[:])
				for part := 0; more; part++ {
					more = v.addFrameStarts(&starts[i], gatheredTable, partKey(id, part))
				}
				return nil
			})
		}
		return nil
	})
	return starts, err
}

// addFrameStarts reads only the chunks that it needs. It reports whether the frames exist and left room.
func (v *view) addFrameStarts(start *storage.BodyStart, in table, name []byte) (more bool) {
	var stored []byte
	for number, wanted := uint32(0), uint64(1); uint64(len(stored)) < wanted; number++ {
		key := chunkKey(nil, name, number)
		chunk, ok := unseal(in, key, v.find(in, key))
		if !ok {
			break
		}
		if stored = append(stored, chunk...); len(chunk) < chunkSize {
			break
		}
		count, _ := binary.Uvarint(stored)
		wanted = (count+1)*binary.MaxVarintLen32 + storage.BodyStartBytes
	}
	lengths := decoder{rest: stored}
	count := min(lengths.uvarint(), uint64(len(stored)))
	contents := lengths
	for range count {
		contents.uvarint()
	}
	for ; count > 0 && !contents.failed && !start.Full(); count-- {
		size := min(lengths.uvarint(), math.MaxInt32)
		*start = start.Add(int(size), contents.rest)
		contents.bytes(size)
	}
	return !contents.failed && !start.Full()
}
