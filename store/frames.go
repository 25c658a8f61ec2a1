package store

import (
	"bytes"
	"encoding/binary"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
)

// Frames are stored as their count, their lengths and then their bytes, cut
// into chunks of which four fill a page. bbolt never splits a leaf of four
// values or fewer, so it would rewrite large values whenever a neighbour
// changed, and would need unbroken runs of free pages for them. With chunks a
// body is written once, any free page will do, and a close needs little room.
// Even a small body stays out of the job's record, which each retry and reply rewrites.
const chunkSize = 976

// chunkKey is the ID, followed by the chunk's number unless it is the first.
func chunkKey(to []byte, id uuid.UUID, number uint32) []byte {
	to = append(to, id[:]...)
	if number > 0 {
		to = binary.BigEndian.AppendUint32(to, number)
	}
	return to
}

// decodeFrames returns frames that share the memory of stored.
func decodeFrames(stored []byte) ([][]byte, bool) {
	lengths := decoder{rest: stored}
	count := lengths.uvarint()
	if count > uint64(len(lengths.rest)) {
		return nil, false
	}
	contents := lengths
	for range count {
		contents.uvarint()
	}
	frames := make([][]byte, count)
	for i := range frames {
		frames[i] = contents.bytes(lengths.uvarint())
	}
	return frames, contents.done()
}

// frames reads a copy of frames. Any failure, even of a page, is ErrDamaged.
func (v *view) frames(in table, id uuid.UUID) (frames [][]byte, err error) {
	err = catchDamage(func() error {
		chunks := make([][]byte, 0, 4)
		cursor := v.cursor(in)
		v.key = chunkKey(v.key[:0], id, 0)
		for key, value := cursor.Seek(v.key); bytes.Equal(key, v.key); key, value = cursor.Next() {
			chunk, ok := unseal(in, key, value)
			if !ok {
				return damage(in)
			}
			chunks = append(chunks, chunk)
			if len(chunk) < chunkSize {
				break
			}
			v.key = chunkKey(v.key[:0], id, uint32(len(chunks)))
		}
		var ok bool
		if frames, ok = decodeFrames(bytes.Join(chunks, nil)); !ok {
			return damage(in)
		}
		return nil
	})
	return frames, err
}

func (t *txn) putFrames(in table, id uuid.UUID, frames [][]byte) {
	t.payload = storage.AppendLengths(t.payload[:0], frames)
	part := t.payload
	left := int64(len(part)) + mdp.Size(frames)
	for number := uint32(0); left > 0; number++ {
		size := int(min(left, chunkSize))
		left -= int64(size)
		chunk := t.arena.take(size + checksumSize)
		for len(chunk) < size {
			if len(part) == 0 {
				part, frames = frames[0], frames[1:]
			}
			n := min(len(part), size-len(chunk))
			chunk, part = append(chunk, part[:n]...), part[n:]
		}
		t.key = chunkKey(t.key[:0], id, number)
		t.putSealed(in, t.key, seal(in, t.key, chunk))
	}
}

// replaceFrames stores frames that a job need not have, and keeps track in has of whether it does.
func (t *txn) replaceFrames(in table, id uuid.UUID, has *bool, frames [][]byte) {
	if *has {
		t.deleteFrames(in, id)
	}
	if *has = len(frames) > 0; *has {
		t.putFrames(in, id, frames)
	}
}

func (t *txn) deleteFrames(in table, id uuid.UUID) {
	cursor := t.cursor(in)
	// Seeking past the deleted key avoids a walk over the leaves just emptied.
	for t.key = append(t.key[:0], id[:]...); ; t.key = append(t.key, 0) {
		key, _ := cursor.Seek(t.key)
		if !bytes.HasPrefix(key, id[:]) {
			return
		}
		t.key = append(t.key[:0], key...)
		t.deleteFound(in)
	}
}
