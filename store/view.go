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

func isNotFound(err error) bool { return errors.Is(err, ErrNotFound) }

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
	format1 bool // the later tables read as empty
	buckets [tableCount]*bbolt.Bucket
	cursors [tableCount]cursor
	key     []byte // scratch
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

// recordAt reads the job that an entry of queuesTable, timersTable or groupsTable
// names. Their keys end with the job's sequence number.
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

// queuedRecord is recordAt for a walk that goes on past a bad page.
func (v *view) queuedRecord(in table, key, value []byte) (r *record, err error) {
	r = new(record)
	err = catchDamage(func() (err error) {
		*r, err = v.recordAt(in, key, value)
		return err
	})
	return r, err
}
