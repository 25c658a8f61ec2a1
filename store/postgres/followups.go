package postgres

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// followUps is what a transaction's changes ask of other jobs. It does a bounded
// part of that itself, waiting for no lock, and commits the rest to
// titanic.follow_ups, where any server finds it. A follow-up says only what to look
// at, so doing one late, twice or out of order does no harm.
type followUps struct {
	parents map[uuid.UUID]uuid.UUID // with the last child that has been told, or zero
	series  map[uuid.UUID]int32     // with its lock
	closed  []uuid.UUID             // jobs that have left rows in other tables
}

func (f *followUps) isEmpty() bool { return len(f.parents)+len(f.series)+len(f.closed) == 0 }

func (f *followUps) init() {
	if f.parents == nil {
		f.parents, f.series = map[uuid.UUID]uuid.UUID{}, map[uuid.UUID]int32{}
	}
}

func (f *followUps) tellChildren(parent uuid.UUID) {
	f.init()
	f.parents[parent] = uuid.Nil
}

func (f *followUps) advanceSeries(job *store.Job) {
	f.init()
	for _, series := range seriesOf(job) {
		f.series[series] = seriesLock(job.Service)
	}
}

// note adds what follows when a rule makes a job into after.
func (f *followUps) note(before *row, after *store.Job, move storage.Move) {
	closed := move == storage.Remove
	leaves := !before.State.Final() && (closed || after.State.Final())
	if before.links&hasChildren != 0 && (leaves || storage.EndOf(&before.Job) != storage.EndOf(after)) {
		f.tellChildren(before.ID)
	}
	if storage.TakesTurns(after) && (leaves || storage.WaitsForTurn(after)) {
		f.advanceSeries(after)
	}
	if closed && (before.links != 0 || before.Parents > 0) {
		f.closed = append(f.closed, before.ID)
	}
}

// The bounds on one transaction's follow-ups.
const (
	maxEdgesTold = 1000
	maxRounds    = 8
	maxTaken     = 500 // rows of titanic.follow_ups
)

// followUp ends every transaction.
func (tx *transaction) followUp() error {
	f := &tx.followUps
	for round, room := 0, maxEdgesTold; round < maxRounds && room > 0 && len(f.parents) > 0; round++ {
		read, told, err := tx.tellChildren(room, round > 0)
		if err != nil {
			return err
		}
		if room -= read; told == 0 {
			break
		}
	}
	if len(f.series) > 0 {
		if err := tx.advanceSeries(); err != nil {
			return err
		}
	}
	if f.isEmpty() {
		return nil
	}
	parents, series := slices.Collect(maps.Keys(f.parents)), slices.Collect(maps.Keys(f.series))
	tx.batch.Queue(`
		INSERT INTO titanic.follow_ups (cleanup, id, after, series_lock)
		SELECT false, id, NULL, lock FROM unnest($1::uuid[], $2::integer[]) AS s (id, lock) UNION ALL
		SELECT false, id, after, NULL FROM unnest($3::uuid[], $4::uuid[]) AS p (id, after) UNION ALL
		SELECT true, id, NULL, NULL FROM unnest($5::uuid[]) id`,
		pgIDs(series...), column(series, func(id *uuid.UUID) int32 { return f.series[*id] }),
		pgIDs(parents...), column(parents, func(id *uuid.UUID) pgtype.UUID { return pgID(f.parents[*id]) }), pgIDs(f.closed...))
	return nil
}

const takeFollowUpsSQL = `
	DELETE FROM titanic.follow_ups WHERE ctid = ANY (ARRAY(
		SELECT ctid FROM titanic.follow_ups WHERE cleanup = $1 ORDER BY place LIMIT $2 FOR UPDATE SKIP LOCKED))
	RETURNING id, after, series_lock`

// takeFollowUps makes the oldest follow-ups that commits have left the transaction's own.
func (tx *transaction) takeFollowUps() (taken int, _ error) {
	f := &tx.followUps
	f.init()
	var id, after uuid.UUID
	var lock pgtype.Int4
	tx.batch.Queue(takeFollowUpsSQL, false, maxTaken).Query(eachRow(func() {
		if taken++; lock.Valid {
			f.series[id] = lock.Int32
		} else if other, repeated := f.parents[id]; !repeated || compareIDs(after, other) < 0 {
			f.parents[id] = after
		}
	}, idTarget{&id}, idTarget{&after}, &lock))
	if err := tx.flush(); err != nil {
		return 0, err
	}
	// It holds no job yet, so it may wait. Trying could lose to submits for ever.
	tx.lockSeries(slices.Collect(maps.Values(f.series)))
	return taken, nil
}

// runFollowUps works off titanic.follow_ups. A commit that adds to it wakes its
// own server, and the polls find what a dead one has left.
func (s *Store) runFollowUps(ctx context.Context) {
	const contended = 10 * time.Millisecond
	for receive(ctx, s.followUpWanted) {
		var done *transaction
		var taken int
		err := s.commit(ctx, func(tx *transaction) (err error) {
			done = tx
			taken, err = tx.takeFollowUps()
			return err
		})
		s.logFailure(ctx, "telling jobs of those that they wait for", err)
		more := err == nil && taken == maxTaken
		cleanupErr := s.commit(ctx, func(tx *transaction) error {
			cleaned, err := tx.cleanUp()
			more = more || cleaned == maxTaken
			return err
		})
		s.logFailure(ctx, "removing what closed jobs have left", cleanupErr)
		if more && cleanupErr == nil {
			s.followUpWanted.Send()
		}
		if err != nil || !done.followUps.isEmpty() && len(done.events.changed) == 0 {
			sleep(ctx, contended)
		}
	}
}
