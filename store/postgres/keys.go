package postgres

import (
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/store"
)

// keyLocks settles the keys of one transaction's submissions.
//
// A row that does not exist cannot be locked, so the first submission with
// each key has its row inserted before it is known whether it will be stored.
// Usually it is, and nothing more need be written.
type keyLocks struct {
	proposed []*store.Key           // by submission; nil for one with no key
	reserved map[keyName]*store.Key // the rows inserted in advance
	holders  map[keyName]*store.Key // the submissions that the keys belong to
}

type keyName struct{ service, key string }

func nameOf(key *store.Key) keyName { return keyName{key.Service, key.Key} }

func newKeyLocks(submissions int) keyLocks {
	return keyLocks{make([]*store.Key, submissions), map[keyName]*store.Key{}, map[keyName]*store.Key{}}
}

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
		column(keys, func(key *store.Key) []byte { return []byte(key.Key) }),
		column(keys, func(key *store.Key) []byte { return key.Digest[:] }),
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
	tx.batch.Queue(sql, keyColumns(keys)...).Query(func(rows pgx.Rows) error {
		var service, key, digest, ids []byte
		_, err := pgx.ForEachRow(rows, []any{&service, &key, &digest, &ids}, func() error {
			holder := &store.Key{Service: string(service), Key: string(key)}
			copy(holder.Digest[:], digest)
			for ; len(ids) >= 16; ids = ids[16:] {
				holder.IDs = append(holder.IDs, uuid.UUID(ids))
			}
			if name := nameOf(holder); !slices.Equal(holder.IDs, k.reserved[name].IDs) {
				k.holders[name] = holder
				delete(k.reserved, name)
			}
			return nil
		})
		return err
	})
}

// repeat answers a submission whose key is taken.
func (k keyLocks) repeat(submission int) (receipt store.Receipt, taken bool) {
	key := k.proposed[submission]
	if key == nil || k.holders[nameOf(key)] == nil {
		return store.Receipt{}, false
	}
	holder := k.holders[nameOf(key)]
	if holder.Digest != key.Digest {
		return store.Receipt{Err: store.ErrKeyConflict}, true
	}
	return store.Receipt{IDs: slices.Clone(holder.IDs), Repeated: true}, true
}

func (k keyLocks) take(submission int) {
	if key := k.proposed[submission]; key != nil {
		k.holders[nameOf(key)] = key
	}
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
