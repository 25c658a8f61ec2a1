package store

import (
	"bytes"
	"cmp"
	"fmt"

	"go.etcd.io/bbolt"
)

// This file is the only one that touches bbolt's buckets and cursors.

// fill is how full bbolt leaves a page that it splits. Most keys arrive in
// order, so little slack is needed; records grow a little when their jobs end.
// Tables that are not named here get bbolt's default.
var fill = [tableCount]float64{
	jobsTable: 0.9, requestsTable: 1, repliesTable: 1, queuesTable: 0.9, timersTable: 0.8,
	keysTable: 0.8, batchesTable: 1, claimsTable: 0.9, historiesTable: 0.8, checkpointsTable: 0.8,
	groupsTable: 0.8, turnsTable: 0.9, seriesTable: 0.8, labelsTable: 0.8, parentsTable: 1, edgesTable: 0.9,
	gatheredTable: 1, mergedKeysTable: 0.9, serviceTimersTable: 0.8,
}

// cursor walks a table in the order of its keys. A nil key is the end. A change
// to the table upsets it until the next First or Seek.
type cursor struct {
	bolt *bbolt.Cursor // nil for a table that the file's format lacks
}

func (c cursor) First() (key, value []byte) { return c.Seek(nil) }

func (c cursor) Seek(from []byte) (key, value []byte) {
	if c.bolt == nil {
		return nil, nil
	}
	return c.bolt.Seek(from)
}

func (c cursor) Next() (key, value []byte) { return c.bolt.Next() }

func (v *view) bucket(in table) *bbolt.Bucket {
	if v.buckets[in] == nil {
		bucket := v.tx.Bucket(tableNames[in])
		if bucket == nil {
			panic(fmt.Sprintf("the %v are missing", in))
		}
		bucket.FillPercent = cmp.Or(fill[in], bbolt.DefaultFillPercent)
		v.buckets[in] = bucket
	}
	return v.buckets[in]
}

// newCursor is for a loop that looks things up in the table that it walks.
func (v *view) newCursor(in table) cursor {
	if v.format1 && in >= format1Tables {
		return cursor{}
	}
	return cursor{v.bucket(in).Cursor()}
}

// cursor is shared by all lookups in a table, as bbolt's own allocate one each.
func (v *view) cursor(in table) cursor {
	if v.cursors[in].bolt == nil {
		v.cursors[in] = v.newCursor(in)
	}
	return v.cursors[in]
}

// find returns a stored value, or nil.
func (v *view) find(in table, key []byte) []byte {
	if found, value := v.cursor(in).Seek(key); string(found) == string(key) {
		return value
	}
	return nil
}

// before returns the last entry with a smaller key, or nil. It is for read-only transactions.
func (v *view) before(in table, key []byte) (found, value []byte) {
	c := v.cursor(in)
	if found, _ = c.Seek(key); found == nil {
		return c.bolt.Last()
	}
	return c.bolt.Prev()
}

func (v *view) hasPrefix(in table, prefix []byte) bool {
	key, _ := v.cursor(in).Seek(prefix)
	return bytes.HasPrefix(key, prefix)
}

// wrote marks the transaction as changed, and keeps the first error.
func (t *txn) wrote(err error) { t.dirty, t.err = true, cmp.Or(t.err, err) }

func (t *txn) put(in table, key, payload []byte) {
	t.putSealed(in, key, seal(in, key, append(t.arena.take(len(payload)+checksumSize), payload...)))
}

// putSealed needs a value that stays unchanged until the commit; bbolt copies only keys.
func (t *txn) putSealed(in table, key, value []byte) { t.wrote(t.bucket(in).Put(key, value)) }

func (t *txn) delete(in table, key []byte) {
	if t.find(in, key) != nil {
		t.deleteFound(in)
	}
}

// deleteFound deletes the key that the table's shared cursor is at.
func (t *txn) deleteFound(in table) { t.wrote(t.cursors[in].bolt.Delete()) }

// create makes an empty table.
func (t *txn) create(in table) {
	_, err := t.tx.CreateBucket(tableNames[in])
	t.wrote(err)
	t.buckets[in], t.cursors[in] = nil, cursor{}
}

// clear empties a table.
func (t *txn) clear(in table) {
	t.wrote(t.tx.DeleteBucket(tableNames[in]))
	t.create(in)
}
