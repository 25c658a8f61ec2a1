package store

import (
	"bytes"
	"encoding/binary"
	"slices"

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

// partKey names frames that a job has gathered.
func partKey(id uuid.UUID, part int) []byte {
	return binary.BigEndian.AppendUint32(id[:], uint32(part))
}

// chunkKey is an ID or a partKey, followed by the chunk's number unless it is the first.
func chunkKey(to, name []byte, number uint32) []byte {
	to = append(to, name...)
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
func (v *view) frames(in table, id uuid.UUID) ([][]byte, error) { return v.framesAt(in, id[:]) }

func (v *view) framesAt(in table, name []byte) (frames [][]byte, err error) {
	err = catchDamage(func() error {
		chunks := make([][]byte, 0, 4)
		cursor := v.cursor(in)
		v.key = chunkKey(v.key[:0], name, 0)
		for key, value := cursor.Seek(v.key); bytes.Equal(key, v.key); key, value = cursor.Next() {
			chunk, ok := unseal(in, key, value)
			if !ok {
				return damage(in)
			}
			chunks = append(chunks, chunk)
			if len(chunk) < chunkSize {
				break
			}
			v.key = chunkKey(v.key[:0], name, uint32(len(chunks)))
		}
		var ok bool
		if frames, ok = decodeFrames(bytes.Join(chunks, nil)); !ok {
			return damage(in)
		}
		return nil
	})
	return frames, err
}

// request reads a job's request, with all that it has gathered.
func (v *view) request(r *record) ([][]byte, error) {
	request, err := v.frames(requestsTable, r.ID)
	for part := 0; part < r.parts && err == nil; part++ {
		var more [][]byte
		more, err = v.framesAt(gatheredTable, partKey(r.ID, part))
		request = append(request, more...)
	}
	if err != nil {
		return nil, err
	}
	return request, nil
}

// ids reads a list that putIDs stored.
func (v *view) ids(in table, name uuid.UUID) ([]uuid.UUID, error) {
	frames, _ := v.frames(in, name)
	ids, ok := decodeIDs(frames)
	if !ok {
		return nil, damage(in)
	}
	return ids, nil
}

func decodeIDs(frames [][]byte) (ids []uuid.UUID, ok bool) {
	if len(frames) != 1 || len(frames[0]) == 0 || len(frames[0])%idSize != 0 {
		return nil, false
	}
	ids = make([]uuid.UUID, 0, len(frames[0])/idSize)
	for id := range slices.Chunk(frames[0], idSize) {
		ids = append(ids, uuid.UUID(id))
	}
	return ids, true
}

func (t *txn) putIDs(in table, name uuid.UUID, ids []uuid.UUID) {
	all := make([]byte, 0, len(ids)*idSize)
	for _, id := range ids {
		all = append(all, id[:]...)
	}
	t.putFrames(in, name, [][]byte{all})
}

func (t *txn) putFrames(in table, id uuid.UUID, frames [][]byte) { t.putFramesAt(in, id[:], frames) }

func (t *txn) putFramesAt(in table, name []byte, frames [][]byte) {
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
		t.key = chunkKey(t.key[:0], name, number)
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

// deleteRequest leaves it to the caller to store the record.
func (t *txn) deleteRequest(r *record) {
	if t.deleteFrames(requestsTable, r.ID); r.parts > 0 {
		t.deleteFrames(gatheredTable, r.ID)
		r.parts = 0
	}
}

// deleteFrames returns about how many bytes they had.
func (t *txn) deleteFrames(in table, id uuid.UUID) (size int64) {
	cursor := t.cursor(in)
	// Seeking past the deleted key avoids a walk over the leaves just emptied.
	for t.key = append(t.key[:0], id[:]...); ; t.key = append(t.key, 0) {
		key, value := cursor.Seek(t.key)
		if !bytes.HasPrefix(key, id[:]) {
			return size
		}
		t.key, size = append(t.key[:0], key...), size+int64(len(value))
		t.deleteFound(in)
	}
}
