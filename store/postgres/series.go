package postgres

import (
	"hash/crc32"
	"maps"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// A series is the unfinished jobs with one order_id or one coalesce_id; see package
// storage. A job joins one, or is unblocked in one, only under its service's lock.

func orderID(job *store.Job) uuid.UUID {
	if !job.Ordered {
		return uuid.Nil
	}
	return nameID('O', job.Service, job.Group)
}

func coalesceID(service, name string) uuid.UUID {
	if name == "" {
		return uuid.Nil
	}
	return nameID('C', service, name)
}

func seriesOf(job *store.Job) []uuid.UUID {
	return where([]uuid.UUID{orderID(job), coalesceID(job.Service, job.Coalesce)}, func(id uuid.UUID) bool { return id != uuid.Nil })
}

// seriesLock has few values, as PostgreSQL's table of locks is small.
func seriesLock(service string) int32 {
	return int32(crc32.Checksum([]byte(service), castagnoli) % 128)
}

// lockSeries queues a wait for locks, which must come before those of any job.
func (tx *transaction) lockSeries(locks []int32) {
	if len(locks) > 0 {
		tx.batch.Queue(`SELECT pg_advisory_xact_lock(`+seriesLocks+`, lock) FROM unnest($1::integer[]) lock`, slices.Compact(slices.Sorted(slices.Values(locks))))
	}
}

const (
	firstJobs = `id = ANY (ARRAY(SELECT titanic.first_of(series) FROM unnest($1::uuid[]) series)) AND blocked AND coalesce(awaited, 0) = 0
		FOR UPDATE SKIP LOCKED`
	// nextSQL gives the series that may go on, each with its next job.
	nextSQL = `
		SELECT series, first FROM (SELECT series, titanic.first_of(series) AS first FROM unnest($1::uuid[]) series OFFSET 0) s
		WHERE (SELECT blocked AND coalesce(awaited, 0) = 0 AND
			CASE WHEN order_id IS NULL OR coalesce_id IS NULL THEN true ELSE titanic.first_of(order_id) = titanic.first_of(coalesce_id) END
			FROM titanic.jobs WHERE id = first)`
)

// advanceSeries unblocks the next job of each series in the follow-ups. It leaves
// there those that it would have to wait for.
func (tx *transaction) advanceSeries() error {
	todo := tx.followUps.series
	ids := pgIDs(slices.Collect(maps.Keys(todo))...)
	var held []int32
	var rows []*row
	var series, first uuid.UUID
	next := map[uuid.UUID]uuid.UUID{}
	tx.scan(`SELECT ARRAY(SELECT lock FROM unnest($1::integer[]) lock WHERE pg_try_advisory_xact_lock(`+seriesLocks+`, lock))`,
		[]any{slices.Compact(slices.Sorted(maps.Values(todo)))}, &held)
	tx.queueLock(&rows, firstJobs, ids)
	tx.batch.Queue(nextSQL, ids).Query(eachRow(func() { next[series] = first }, idTarget{&series}, idTarget{&first}))
	if err := tx.flush(); err != nil {
		return err
	}
	locked := indexByID(rows)
	for series, lock := range todo {
		id, goesOn := next[series]
		if !slices.Contains(held, lock) || goesOn && locked[id] == nil {
			continue
		}
		if delete(todo, series); goesOn {
			tx.apply(locked[id], storage.Unblock)
		}
	}
	tx.save(rows)
	return nil
}
