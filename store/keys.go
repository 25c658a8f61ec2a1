package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// A key lasts until its jobs are closed. A job's record names its key, but a job
// with a coalesce name can have any number, which are in mergedKeysTable.

// keyIDs returns the IDs of a submission with a key.
func (v *view) keyIDs(k keyRecord) ([]uuid.UUID, error) {
	if k.jobs == 1 {
		return []uuid.UUID{k.first}, nil
	}
	return v.ids(batchesTable, k.first)
}

// repeated answers a submission whose key is in use, and is zero for any other.
// A damaged key counts as unused, since a job run twice is the lesser harm.
// last is the key's record, if it has one.
func (t *txn) repeated(key *Key) (_ Receipt, last keyRecord) {
	t.key = appendKeyKey(t.key[:0], key.Service, key.Key)
	k, err := get(&t.view, keysTable, t.key, decodeKeyRecord)
	var ids []uuid.UUID
	if err == nil {
		ids, err = t.keyIDs(k)
	}
	if errors.Is(err, ErrDamaged) {
		t.store.log.Error("a key's record is damaged, so its submission counts as new", "service", key.Service)
	}
	if !slices.ContainsFunc(ids, t.exists) { // A key outlives a damaged job, and a merged one for a moment.
		return Receipt{}, k
	}
	return storage.Repeat(Key{Digest: k.digest, IDs: ids}, key.Digest), k
}

// putKey stores a key in place of last. merged has those of its jobs whose records do not name it.
func (t *txn) putKey(key *Key, seq uint64, merged []uuid.UUID, last keyRecord) {
	if last.jobs > 1 {
		t.deleteFrames(batchesTable, last.first)
	}
	k := keyRecord{digest: key.Digest, first: key.IDs[0], seq: seq, jobs: uint64(len(key.IDs)), open: uint64(len(key.IDs) - len(merged))}
	for _, id := range merged {
		t.key = binary.BigEndian.AppendUint64(append(t.key[:0], id[:]...), seq)
		if t.find(mergedKeysTable, t.key) == nil {
			t.payload = appendKeyKey(t.payload[:0], key.Service, key.Key)
			t.put(mergedKeysTable, t.key, t.payload)
			k.open++
		}
	}
	if k.jobs > 1 {
		if len(merged) > 0 { // Another batch may start with the same job.
			k.first = t.store.ids.next(t.now)
		}
		t.putIDs(batchesTable, k.first, key.IDs)
	}
	t.key, t.payload = appendKeyKey(t.key[:0], key.Service, key.Key), k.append(t.payload[:0])
	t.put(keysTable, t.key, t.payload)
}

// releaseOwnKey counts a closed job off the key that its record names.
func (t *txn) releaseOwnKey(r *record) {
	if r.keySeq == 0 {
		return
	}
	service := r.Service
	if r.inFlow {
		service = storage.FlowService
	}
	t.key = appendKeyKey(t.key[:0], service, r.Key)
	t.releaseKey(t.key, r.keySeq)
}

// releaseMergedKeys counts a closed job off up to limit of its keys.
func (t *txn) releaseMergedKeys(id uuid.UUID, limit int) (more bool, released int) {
	for from := id[:]; ; released++ {
		key, value := t.cursor(mergedKeysTable).Seek(from)
		if more = bytes.HasPrefix(key, id[:]); !more || released == limit {
			return more, released
		}
		name, ok := unseal(mergedKeysTable, key, value)
		seq := (&decoder{rest: key[idSize:]}).fixed(8)
		from = append(bytes.Clone(key), 0)
		if t.deleteFound(mergedKeysTable); ok {
			t.releaseKey(name, seq)
		}
	}
}

// releaseKey counts a job off a key, which goes with the last.
func (t *txn) releaseKey(name []byte, seq uint64) {
	k, err := get(&t.view, keysTable, name, decodeKeyRecord)
	switch {
	case err != nil:
		t.delete(keysTable, name)
	case k.seq != seq:
	case k.open > 1:
		k.open--
		t.put(keysTable, name, k.append(t.payload[:0]))
	default:
		t.delete(keysTable, name)
		if k.jobs > 1 {
			t.deleteFrames(batchesTable, k.first)
		}
	}
}
