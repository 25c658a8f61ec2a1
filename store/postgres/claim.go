package postgres

import (
	"context"
	"slices"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

var claimFields = slices.Concat(jobFields, fields{checkpointField})

// claimSQL is storage.Claimed in SQL, which saves a round trip before each job starts.
//
// No claim begins after the server lease that it was sent under has ended ($6), however
// long its server was frozen or the network held it.
var claimSQL = `
	WITH head AS (
		SELECT id, rank, place, request_size FROM titanic.jobs
		WHERE state = 'pending' AND service = $1 AND coalesce(expires_at > now(), true)
			AND now() < $6 AND NOT EXISTS (SELECT FROM titanic.pauses WHERE service = $1)
		ORDER BY rank, place LIMIT least($2::bigint, CASE WHEN $9::bigint > 0 THEN greatest($9 - (` + ownerlessSQL + `), 0) END)
		FOR UPDATE SKIP LOCKED
	), queue AS (
		SELECT id, row_number() OVER ordered AS turn, sum(request_size) OVER ordered - request_size AS bytes_ahead
		FROM head WINDOW ordered AS (ORDER BY rank, place)
	), claimed AS (
		UPDATE titanic.jobs j SET state = 'running', owner = $4, claim = $5, attempts = attempts + 1,
			started_before = started_at, started_at = now(), token = uuid_hash_extended(j.id, $7) | 1,
			lease = nullif($8::bigint, 0), lease_end = now() + nullif($8, 0) / 1000 * interval '1 microsecond'
		FROM queue WHERE j.id = ANY (ARRAY[queue.id]) AND (turn = 1 OR bytes_ahead < $3::bigint)
		RETURNING j.*, turn
	)
	SELECT ` + claimFields.reads() + `, (SELECT frames FROM titanic.requests r WHERE r.id = j.id)
	FROM claimed j ORDER BY turn`

// ownerlessSQL counts the running jobs of the service $1 whose servers have gone.
const ownerlessSQL = `SELECT count(*) FROM titanic.jobs WHERE state = 'running' AND service = $1 AND owner NOT IN (SELECT id FROM titanic.servers)`

// Claim takes one round trip, and passes over jobs that another server is taking.
func (s *Store) Claim(ctx context.Context, service string, limit int, maxBytes int64) ([]store.Claim, error) {
	taken, err := s.Take(ctx, storage.ClaimRequest{Service: service, Limit: limit, MaxBytes: maxBytes})
	return taken.Claims, err
}

// Take is Claim with all that the server can ask for.
func (s *Store) Take(ctx context.Context, request storage.ClaimRequest) (taken storage.Taken, err error) {
	s.listeners.resetReminder(request.Service)
	for {
		var damaged []store.Outcome
		err = s.claims.track(func(number int64) (sent bool, _ error) {
			err := s.commit(ctx, func(tx *transaction) error {
				sent = true
				var stored []byte
				tx.batch.Queue(claimSQL, []byte(request.Service), max(request.Limit, 0), request.MaxBytes, pgID(s.id), number, tx.leaseEnd,
					int64(storage.NewToken()), int64(max(request.Lease, 0)), request.Room,
				).Query(claimFields.eachJob(func(r *row) {
					tx.addEvent(&r.Job)
					if body, ok := decodeFrames(r.ID, stored); ok {
						taken.Claims = append(taken.Claims, store.Claim{Job: r.Job, Body: body, Checkpoint: r.checkpoint})
					} else {
						damaged = append(damaged, store.Outcome{ID: r.ID, Verdict: store.Fail, Reason: damageTo("request").Error()})
					}
				}, &stored))
				return nil
			})
			if err == nil && len(damaged) > 0 {
				s.log.Error("failing jobs whose requests are damaged", "service", request.Service, "jobs", len(damaged))
				err = s.Settle(ctx, damaged)
			}
			return sent, err
		})
		if err != nil {
			return storage.Taken{}, err
		}
		if len(taken.Claims) > 0 || len(damaged) == 0 {
			if s.claimed.Add(int64(len(taken.Claims))) >= vacuumEvery {
				s.vacuumWanted.Send()
			}
			return taken, nil
		}
	}
}
