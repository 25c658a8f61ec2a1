package postgres

import (
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// maxIndexed is the most bytes of names that fit in an index entry.
const maxIndexed = 2500

// indexedKey is what stands for a key, or for a tick's name with no service, in
// an index. One that does not fit is hashed, and padded to just past maxIndexed
// so that it equals no key that does. The row in titanic.keys then has the whole
// key after its digest, where keyColumn finds it.
func indexedKey(service, key string) string {
	if len(service)+len(key) <= maxIndexed {
		return key
	}
	hash := sha256.Sum256([]byte(key))
	return string(hash[:]) + strings.Repeat(" ", max(maxIndexed+1-len(service)-len(hash), 0))
}

// keyColumn is the whole key of a job called j.
const keyColumn = `coalesce(CASE WHEN j.holds_key AND length(j.service) + length(j.key) > 2500 THEN (
	SELECT nullif(substring(digest FROM 33), '') FROM titanic.keys k WHERE k.service = j.service AND k.key = j.key) END, j.key)`

var keyField = storedAs(text("key", func(r *row) *string { return &r.Key }).readAs(keyColumn), func(r *row) []byte {
	if r.holdsKey {
		return []byte(indexedKey(r.Service, r.Key))
	}
	return []byte(r.Key)
})

// keyLocks decides on the keys of one transaction's submissions.
//
// A row that does not exist cannot be locked, so the first submission with
// each key has its row inserted before it is known whether it will be stored.
// Usually it is, and nothing more need be written.
type keyLocks struct {
	proposed map[int]*store.Key     // by submission, for those with a key
	reserved map[keyName]*store.Key // the rows inserted in advance
	holders  map[keyName]*store.Key // the submissions that the keys belong to
}

// keyName is the primary key of titanic.keys.
type keyName struct{ service, key string }

func nameOf(key *store.Key) keyName { return keyName{key.Service, indexedKey(key.Service, key.Key)} }

func (k keyLocks) propose(submission int, key store.Key) {
	k.proposed[submission] = &key
	if k.reserved[nameOf(&key)] == nil {
		k.reserved[nameOf(&key)] = &key
	}
}

const insertKeysSQL = `
	INSERT INTO titanic.keys AS k (service, key, digest, ids, live)
	SELECT *, length(ids) / 16 FROM unnest($1::bytea[], $2::bytea[], $3::bytea[], $4::bytea[]) AS given (service, key, digest, ids)
	ORDER BY service, key`

// keyColumns are the first four arguments of a statement that inserts keys.
func keyColumns(keys []store.Key) []any {
	return []any{
		column(keys, func(key *store.Key) []byte { return []byte(key.Service) }),
		column(keys, func(key *store.Key) []byte { return []byte(nameOf(key).key) }),
		column(keys, func(key *store.Key) []byte {
			if nameOf(key).key != key.Key {
				return append(key.Digest[:], key.Key...)
			}
			return key.Digest[:]
		}),
		column(keys, func(key *store.Key) []byte {
			packed := make([]byte, 0, 16*len(key.IDs))
			for _, id := range key.IDs {
				packed = append(packed, id[:]...)
			}
			return packed
		}),
	}
}

// lock queues the reserving of the free keys and the reading of the others.
func (k keyLocks) lock(tx *transaction) {
	if len(k.reserved) == 0 {
		return
	}
	keys := make([]store.Key, 0, len(k.reserved))
	for _, key := range k.reserved {
		keys = append(keys, *key)
	}
	sql := insertKeysSQL + ` ON CONFLICT (service, key) DO UPDATE SET live = k.live RETURNING service, key, digest, ids`
	var service, key, digest, ids []byte
	tx.batch.Queue(sql, keyColumns(keys)...).Query(eachRow(func() {
		holder := new(store.Key)
		copy(holder.Digest[:], digest)
		for id := range slices.Chunk(ids, idSize) {
			holder.IDs = append(holder.IDs, uuid.UUID(id))
		}
		if name := (keyName{string(service), string(key)}); !slices.Equal(holder.IDs, k.reserved[name].IDs) {
			k.holders[name] = holder
			delete(k.reserved, name)
		}
	}, &service, &key, &digest, &ids))
}

// repeat answers a submission whose key is taken.
func (k keyLocks) repeat(submission int) (receipt store.Receipt, taken bool) {
	if key := k.proposed[submission]; key != nil && k.holders[nameOf(key)] != nil {
		return storage.Repeat(*k.holders[nameOf(key)], key.Digest), true
	}
	return store.Receipt{}, false
}

// take gives a submission its key, with the IDs that its jobs have got.
func (k keyLocks) take(submission int, ids []uuid.UUID) {
	key := k.proposed[submission]
	if key == nil {
		return
	}
	if !slices.Equal(key.IDs, ids) {
		key = &store.Key{Service: key.Service, Key: key.Key, Digest: key.Digest, IDs: ids}
	}
	k.holders[nameOf(key)] = key
}

// keyHolder is a job that counts towards a key other than by holds_key.
type keyHolder struct {
	job  uuid.UUID
	name keyName
}

func (tx *transaction) insertKeyHolders(holders []keyHolder) {
	if len(holders) == 0 {
		return
	}
	tx.batch.Queue(`
		INSERT INTO titanic.key_holders (job, service, key, jobs)
		SELECT *, count(*) FROM unnest($1::uuid[], $2::bytea[], $3::bytea[]) AS g (job, service, key) GROUP BY 1, 2, 3`,
		column(holders, func(h *keyHolder) pgtype.UUID { return pgID(h.job) }),
		column(holders, func(h *keyHolder) []byte { return []byte(h.name.service) }),
		column(holders, func(h *keyHolder) []byte { return []byte(h.name.key) }))
}

// save queues the undoing of the reservations for submissions that were refused.
func (k keyLocks) save(tx *transaction) {
	var successors []store.Key
	for name, key := range k.reserved {
		holder := k.holders[name]
		if holder == key {
			continue
		}
		tx.batch.Queue(`DELETE FROM titanic.keys WHERE service = $1 AND key = $2`, []byte(name.service), []byte(name.key))
		if holder != nil {
			successors = append(successors, *holder)
		}
	}
	if len(successors) > 0 {
		tx.batch.Queue(insertKeysSQL, keyColumns(successors)...)
	}
}
