package postgres

import (
	"context"
	"fmt"
	"slices"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

var claimFields = slices.Concat(jobFields, fields{checkpointField})

const (
	// claimSize is the bytes that a job's worker gets.
	claimSize = `request_size + CASE WHEN inputs THEN titanic.input_size(id) ELSE 0 END`
	unexpired = `coalesce(expires_at > now(), true)`
	// mayClaim is for the service $1. No claim begins after the server lease that it was
	// sent under has ended ($2), however long its server was frozen or the network held it.
	mayClaim = `clock_timestamp() < $2 AND NOT EXISTS (SELECT FROM titanic.pauses WHERE service = $1)`
	// provenAlive is the servers that have renewed their leases since this one took its first,
	// which ended at $4. Any other may be this server's last process, whose jobs are in its limits.
	provenAlive = `SELECT id FROM titanic.servers WHERE expires_at >= $4`
	// roomSQL is what is left of Room ($3) beside the running jobs whose servers may have gone, or NULL.
	roomSQL = `CASE WHEN $3::bigint > 0 THEN greatest($3 - (
		SELECT count(*) FROM titanic.jobs WHERE state = 'running' AND service = $1 AND owner NOT IN (` + provenAlive + `)), 0) END`
	hasGroups = `EXISTS (SELECT FROM titanic.turns WHERE service = $1)`
)

// claimSQL is storage.Claimed in SQL, which saves a round trip before each job
// starts. chosen defines a table of that name with the jobs' id, turn and size.
// first is the number of the first of the arguments that claim.queue adds.
func claimSQL(chosen string, first int) string {
	return chosen + fmt.Sprintf(`, claimed AS (
		UPDATE titanic.jobs j SET state = 'running', owner = $%d, owner_call = $%d, attempts = attempts + 1,
			started_before = started_at, started_at = statement_timestamp(), token = uuid_hash_extended(j.id, $%d) & ~(%[5]d) | ($%[3]d & %[5]d),
			lease = nullif($%[4]d::bigint, 0), lease_end = statement_timestamp() + nullif($%[4]d, 0) / 1000 * interval '1 microsecond'
		FROM chosen WHERE j.id = ANY (ARRAY[chosen.id]) RETURNING j.*, turn, size
	)`, first, first+1, first+2, first+3, storage.TokenMarks) + `
	SELECT ` + claimFields.reads() + `,
		CASE WHEN coalesce_id IS NULL THEN (SELECT frames FROM titanic.requests r WHERE r.id = j.id) ELSE titanic.latest_request(id) END, size,
		CASE WHEN inputs AND (size > nullif(max_size, 0)) IS NOT TRUE THEN titanic.inputs(id) END
	FROM claimed j ORDER BY turn`
}

// claimFirstSQL takes the head of the queue of a service that has no job in a group.
var claimFirstSQL = claimSQL(`
	WITH head AS (
		SELECT id, rank, place, `+claimSize+` AS size FROM titanic.jobs
		WHERE state = 'pending' AND service = $1 AND `+unexpired+` AND (SELECT `+mayClaim+` AND NOT `+hasGroups+`)
		ORDER BY rank, place LIMIT least($5::bigint, `+roomSQL+`) FOR UPDATE SKIP LOCKED
	), queue AS (
		SELECT id, size, row_number() OVER ordered AS turn, sum(size) OVER ordered - size AS bytes_ahead
		FROM head WINDOW ordered AS (ORDER BY rank, place)
	), chosen AS (SELECT * FROM queue WHERE turn = 1 OR bytes_ahead < $6::bigint)`, 7)

// claim is one transaction of a call of Take.
type claim struct {
	storage.ClaimRequest
	storage.Taken
	number  int64           // see claimCalls
	refused []store.Outcome // for the jobs that were claimed but cannot run
	failed  int
	again   bool // it has stopped short of jobs that may be there
}

// queue adds a statement of claimSQL to a transaction.
func (c *claim) queue(tx *transaction, sql string, args ...any) {
	var stored []byte
	var size int64
	var inputs [][]byte
	args = append(args, pgID(tx.server), c.number, int64(storage.NewToken(&c.ClaimRequest)), int64(max(c.Lease, 0)))
	tx.batch.Queue(sql, args...).Query(claimFields.eachJob(func(r *row) {
		tx.addEvent(&r.Job)
		var err error
		body, whole := decodeFrames(r.ID, stored)
		if !whole {
			err = damageTo("request")
		} else if r.Inputs {
			body, err = withInputs(&r.Job, body, inputs, size)
		}
		if err == nil {
			c.Claims = append(c.Claims, store.Claim{Job: r.Job, Body: body, Checkpoint: r.checkpoint})
			return
		}
		c.failed++
		c.refused = append(c.refused,
			store.Outcome{ID: r.ID, Verdict: store.Unclaim, Attempt: r.Attempts}, store.Outcome{ID: r.ID, Verdict: store.Fail, Reason: err.Error()})
	}, &stored, &size, &inputs))
}

// Claim passes over jobs that another server is taking. It takes one round trip,
// unless the service has jobs in groups.
func (s *Store) Claim(ctx context.Context, service string, limit int, maxBytes int64) ([]store.Claim, error) {
	taken, err := s.Take(ctx, storage.ClaimRequest{Service: service, Limit: limit, MaxBytes: maxBytes})
	return taken.Claims, err
}

// Take is Claim with all that the server can ask for.
func (s *Store) Take(ctx context.Context, request storage.ClaimRequest) (storage.Taken, error) {
	s.listeners.resetReminder(request.Service)
	request.Limit = max(request.Limit, 0)
	inTurns := request.GroupConcurrency > 0 || request.Shared != nil
	if inTurns {
		s.limited.add(request.Service)
	}
	for {
		c := &claim{ClaimRequest: request}
		err := s.claims.track(func(number int64) (sent bool, _ error) {
			c.number = number
			err := s.commit(ctx, func(tx *transaction) error {
				if sent = true; inTurns {
					return c.takeInTurns(tx)
				}
				service := []byte(c.Service)
				c.queue(tx, claimFirstSQL, service, tx.leaseEnd, c.Room, tx.firstLeaseEnd, c.Limit, c.MaxBytes)
				tx.scan(`SELECT `+hasGroups, []any{service}, &c.again)
				return nil
			})
			if err == nil && c.failed > 0 {
				s.log.Warn("failing jobs that cannot be sent", "service", c.Service, "jobs", c.failed, "reason", c.refused[1].Reason)
				err = s.Settle(ctx, c.refused)
			}
			return sent, err
		})
		if err != nil {
			return storage.Taken{}, err
		}
		if len(c.Claims) > 0 || c.failed == 0 && !c.again {
			if s.claimed.Add(int64(len(c.Claims))) >= vacuumEvery {
				s.vacuumWanted.Send()
			}
			return c.Taken, nil
		}
		inTurns = inTurns || c.again
	}
}
