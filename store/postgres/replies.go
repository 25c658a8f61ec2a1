package postgres

import (
	"context"
	"errors"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/store"
)

// Unfinished returns those of the jobs that exist and have not ended.
func (s *Store) Unfinished(ctx context.Context, ids []uuid.UUID) (unfinished []uuid.UUID, err error) {
	jobs, err := s.resolve(ctx, ids)
	if err != nil {
		return nil, err
	}
	found := map[uuid.UUID]bool{}
	err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		rows, _ := conn.Query(ctx, `SELECT id FROM titanic.jobs WHERE id = ANY ($1::uuid[]) AND state NOT IN ('done', 'failed')`, pgIDs(jobs...))
		err := collectIDs(found)(rows)
		return len(found) < len(ids), err
	})
	listed := map[uuid.UUID]bool{}
	for i, id := range ids {
		if found[jobs[i]] && !listed[id] {
			unfinished, listed[id] = append(unfinished, id), true
		}
	}
	return unfinished, err
}

// repliesSQL gives each job's place among $1, from 1, and the bytes up to and including its own.
var repliesSQL = `
	SELECT ` + jobColumns + `, (SELECT frames FROM titanic.replies r WHERE r.id = j.id), chosen.nth, chosen.through FROM (
		SELECT id, nth, cost, (sum(cost) OVER (ORDER BY nth))::bigint AS through FROM (
			SELECT j.id, nth, coalesce((SELECT octet_length(frames) FROM titanic.replies r WHERE r.id = j.id), 0) + octet_length(j.last_error) AS cost
			FROM unnest($1::uuid[]) WITH ORDINALITY AS asked (id, nth) JOIN titanic.jobs j ON j.id = ANY (ARRAY[asked.id])) costs) chosen
	JOIN titanic.jobs j ON j.id = ANY (ARRAY[chosen.id])
	WHERE chosen.through - chosen.cost < $2`

// Replies is Reply for the first of several jobs, until it has about maxBytes.
// A job that does not exist has no State.
func (s *Store) Replies(ctx context.Context, ids []uuid.UUID, maxBytes int64) (records []store.Record, err error) {
	jobs, err := s.resolve(ctx, ids)
	if err != nil {
		return nil, err
	}
	var damaged []int
	err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		records, damaged = make([]store.Record, len(ids)), nil
		count := len(ids)
		rows, _ := conn.Query(ctx, repliesSQL, pgIDs(jobs...), maxBytes)
		var stored []byte
		var place int
		var through int64
		err := jobFields.eachJob(func(job *row) {
			r, whole := &records[place-1], true
			if r.Job = job.knownAs(ids[place-1]); job.State == store.Done {
				r.Reply, whole = decodeFrames(job.ID, stored)
			}
			if !whole {
				damaged = append(damaged, place-1)
			}
			if through >= maxBytes {
				count = place
			}
		}, &stored, &place, &through)(rows)
		records = records[:count]
		return true, err
	})
	for _, i := range damaged {
		if err != nil {
			return nil, err
		}
		if records[i].Job, records[i].Reply, err = s.Reply(ctx, ids[i]); errors.Is(err, store.ErrNotFound) {
			err = nil
		}
	}
	return records, err
}
