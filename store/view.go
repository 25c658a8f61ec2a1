package store

import (
	"errors"
	"fmt"
	"runtime/debug"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"
)

// errInconsistent is the damage that a repair removes: a bad job record, or
// derived tables that disagree with the jobs.
var errInconsistent = fmt.Errorf("%w or missing from an index", ErrDamaged)

const salvageAdvice = `stop Titanic and run "titanic check --salvage"`

func damage(in table) error {
	return fmt.Errorf("%w: a checksum fails among the %v in the data file", ErrDamaged, in)
}

// catchDamage runs work that reads the file. bbolt meets a damaged page with a panic,
// and an unreadable one with a memory fault; both become errors.
func catchDamage(work func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%w: a page of the data file is unreadable (%v); %s", ErrDamaged, cause, salvageAdvice)
		}
	}()
	return work()
}

// view reads the tables within one transaction. Use it under catchDamage.
type view struct {
	tx      *bbolt.Tx
	buckets [tableCount]*bbolt.Bucket
	cursors [tableCount]*bbolt.Cursor
	key     []byte // scratch
}

// fill is how full bbolt leaves a page that it splits. Most keys arrive in
// order, so little slack is needed; records grow a little when their jobs end.
var fill = [tableCount]float64{
	jobsTable: 0.9, requestsTable: 1, repliesTable: 1, queuesTable: 0.9, timersTable: 0.8,
	totalsTable: bbolt.DefaultFillPercent, keysTable: 0.8, batchesTable: 1,
	pausesTable: bbolt.DefaultFillPercent, ticksTable: bbolt.DefaultFillPercent,
}

func (v *view) bucket(in table) *bbolt.Bucket {
	if v.buckets[in] == nil {
		bucket := v.tx.Bucket(tableNames[in])
		if bucket == nil {
			panic(fmt.Sprintf("the %v are missing", in))
		}
		bucket.FillPercent = fill[in]
		v.buckets[in] = bucket
	}
	return v.buckets[in]
}

// cursor is shared by all lookups in a table, as bbolt's own allocate one each.
// A loop that looks things up in the table it walks needs another.
func (v *view) cursor(in table) *bbolt.Cursor {
	if v.cursors[in] == nil {
		v.cursors[in] = v.bucket(in).Cursor()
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

// get reads and decodes a value. Its error is ErrNotFound or ErrDamaged.
func get[T any](v *view, in table, key []byte, decode func([]byte) (T, bool)) (T, error) {
	var none T
	value := v.find(in, key)
	if value == nil {
		return none, ErrNotFound
	}
	if payload, ok := unseal(in, key, value); ok {
		if decoded, ok := decode(payload); ok {
			return decoded, nil
		}
	}
	return none, damage(in)
}

func openRecord(key, value []byte) (record, bool) {
	payload, ok := unseal(jobsTable, key, value)
	if !ok {
		return record{}, false
	}
	return decodeRecord(key, payload)
}

// record reads a job. Its error is ErrNotFound or errInconsistent.
func (v *view) record(id uuid.UUID) (record, error) {
	v.key = append(v.key[:0], id[:]...)
	value := v.find(jobsTable, v.key)
	if value == nil && v.find(requestsTable, v.key) == nil { // With a request, it is the record's key that is damaged.
		return record{}, ErrNotFound
	}
	r, ok := openRecord(v.key, value)
	if !ok {
		return record{}, errInconsistent
	}
	return r, nil
}

func (v *view) exists(id uuid.UUID) bool {
	v.key = append(v.key[:0], id[:]...)
	return v.find(jobsTable, v.key) != nil
}

// recordAt reads the job that an entry of queuesTable or timersTable names.
// Both kinds of key end with the job's sequence number.
func (v *view) recordAt(in table, key, value []byte) (record, error) {
	id, ok := decodeEntry(in, key, value)
	if !ok || len(key) < 8 {
		return record{}, errInconsistent
	}
	r, err := v.record(id)
	if seq := (&decoder{rest: key[len(key)-8:]}).fixed(8); errors.Is(err, ErrNotFound) || r.seq != seq {
		return record{}, errInconsistent
	}
	return r, err
}
