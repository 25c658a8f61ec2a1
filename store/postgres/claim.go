package postgres

import (
	"context"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/store"
)

// claimSQL is storage.Claimed in SQL, which saves a round trip before each job starts.
//
// No claim begins after the server lease that it was sent under has ended ($6), however
// long its server was frozen or the network held it.
const claimSQL = `
	WITH head AS (
		SELECT id, rank, place, request_size, started_at FROM titanic.jobs
		WHERE state = 'pending' AND service = $1 AND coalesce(expires_at > now(), true)
			AND now() < $6 AND NOT EXISTS (SELECT FROM titanic.pauses WHERE service = $1)
		ORDER BY rank, place LIMIT $2 FOR UPDATE SKIP LOCKED
	), queue AS (
		SELECT id, started_at AS started_before, row_number() OVER ordered AS turn, sum(request_size) OVER ordered - request_size AS bytes_ahead
		FROM head WINDOW ordered AS (ORDER BY rank, place)
	), claimed AS (
		UPDATE titanic.jobs j SET state = 'running', owner = $4, claim = $5, attempts = attempts + 1, started_at = now()
		FROM queue WHERE j.id = ANY (ARRAY[queue.id]) AND (turn = 1 OR bytes_ahead < $3::bigint)
		RETURNING j.*, turn, started_before
	)
	SELECT ` + jobColumns + `, (SELECT frames FROM titanic.requests r WHERE r.id = j.id), started_before
	FROM claimed j ORDER BY turn`

// Claim takes one round trip, and passes over jobs that another server is taking.
func (s *Store) Claim(ctx context.Context, service string, limit int, maxBytes int64) (claims []store.Claim, err error) {
	s.listeners.resetReminder(service)
	for {
		var damaged []store.Outcome
		number, sent, startedBefore := s.claims.count.Add(1), false, map[uuid.UUID]time.Time{}
		err = s.commit(ctx, func(tx *transaction) error {
			sent = true
			query := tx.batch.Queue(claimSQL, []byte(service), max(limit, 0), maxBytes, pgID(s.id), number, tx.leaseEnd)
			query.Query(func(rows pgx.Rows) error {
				for rows.Next() {
					var stored []byte
					var before pgtype.Timestamptz
					job, _ := scanJob(rows, &stored, &before) // rows.Err has the error
					if tx.addEvent(&job); before.Valid {
						startedBefore[job.ID] = before.Time
					}
					if body, ok := decodeFrames(job.ID, stored); ok {
						claims = append(claims, store.Claim{Job: job, Body: body})
					} else {
						damaged = append(damaged, store.Outcome{ID: job.ID, Verdict: store.Fail, Reason: damageTo("request").Error()})
					}
				}
				return rows.Err()
			})
			return nil
		})
		s.claims.remember(number, startedBefore)
		if err == nil && len(damaged) > 0 {
			s.log.Error("failing jobs whose requests are damaged", "service", service, "jobs", len(damaged))
			err = s.Settle(ctx, damaged)
		}
		if err != nil {
			if sent {
				s.claims.markLost(number)
			}
			return nil, err
		}
		if len(claims) > 0 || len(damaged) == 0 {
			if s.claimed.Add(int64(len(claims))) >= vacuumEvery {
				s.vacuumWanted.Send()
			}
			return claims, nil
		}
	}
}
