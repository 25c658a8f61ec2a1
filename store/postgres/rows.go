package postgres

import (
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// jobColumns, of a table called j, are what scanJob reads.
const jobColumns = `j.id, j.service, j.state::text, ` + keyColumn + `, j.priority, j.timeout, j.max_attempts, j.keep, j.envelope,
	j.attempts, j.timeouts, j.last_error, j.request_size + j.reply_size AS size,
	j.created_at, j.run_at, j.started_at, j.finished_at, j.expires_at`

// scanJob reads jobColumns, and any further columns into more.
func scanJob(row pgx.Row, more ...any) (store.Job, error) {
	var (
		job                                      store.Job
		service, key, lastError                  []byte
		created, run, started, finished, expires pgtype.Timestamptz
	)
	err := row.Scan(append([]any{
		(*[16]byte)(&job.ID), &service, (*string)(&job.State), &key, &job.Priority, (*int64)(&job.Timeout),
		&job.MaxAttempts, (*int64)(&job.Keep), &job.Envelope, &job.Attempts, &job.Timeouts, &lastError, &job.Size,
		&created, &run, &started, &finished, &expires,
	}, more...)...)
	job.Service, job.Key, job.LastError = string(service), string(key), string(lastError)
	job.CreatedAt, job.RunAt, job.StartedAt = created.Time, run.Time, started.Time
	job.FinishedAt, job.ExpiresAt = finished.Time, expires.Time
	return job, err
}

func pgID(id uuid.UUID) pgtype.UUID { return pgtype.UUID{Bytes: id, Valid: true} }

func pgIDs(ids ...uuid.UUID) []pgtype.UUID {
	return column(ids, func(id *uuid.UUID) pgtype.UUID { return pgID(*id) })
}

// pgTime makes the zero time NULL.
func pgTime(at time.Time) pgtype.Timestamptz {
	return pgtype.Timestamptz{Time: at, Valid: !at.IsZero()}
}

// column makes one of the arrays that a statement unnests.
func column[T, V any](items []T, value func(*T) V) []V {
	values := make([]V, len(items))
	for i := range items {
		values[i] = value(&items[i])
	}
	return values
}

// eachRow returns a reader of a result that scans each row into targets and then calls do.
func eachRow(do func(), targets ...any) func(pgx.Rows) error {
	return func(rows pgx.Rows) error {
		_, err := pgx.ForEachRow(rows, targets, func() error {
			do()
			return nil
		})
		return err
	}
}

func collectIDs(into map[uuid.UUID]bool) func(pgx.Rows) error {
	var id [16]byte
	return eachRow(func() { into[id] = true }, &id)
}

func recordID(r *store.Record) pgtype.UUID { return pgID(r.Job.ID) }

// changingColumns are the last arguments of insertSQL and updateSQL.
func changingColumns(records []store.Record) []any {
	return []any{
		column(records, func(r *store.Record) string { return string(r.Job.State) }),
		column(records, func(r *store.Record) int64 { return int64(r.Job.Attempts) }),
		column(records, func(r *store.Record) int64 { return int64(r.Job.Timeouts) }),
		column(records, func(r *store.Record) []byte { return []byte(r.Job.LastError) }),
		column(records, func(r *store.Record) int64 { return mdp.Size(r.Reply) }),
		column(records, func(r *store.Record) pgtype.Timestamptz { return pgTime(r.Job.RunAt) }),
		column(records, func(r *store.Record) pgtype.Timestamptz { return pgTime(r.Job.StartedAt) }),
		column(records, func(r *store.Record) pgtype.Timestamptz { return pgTime(r.Job.FinishedAt) }),
		column(records, func(r *store.Record) pgtype.Timestamptz { return pgTime(r.Job.ExpiresAt) }),
	}
}

const insertSQL = `
	INSERT INTO titanic.jobs (id, service, key, holds_key, priority, timeout, max_attempts, keep, envelope, request_size, created_at,
		state, attempts, timeouts, last_error, reply_size, run_at, started_at, finished_at, expires_at)
	SELECT * FROM unnest($1::uuid[], $2::bytea[], $3::bytea[], $4::boolean[], $5::bigint[], $6::bigint[], $7::bigint[],
		$8::bigint[], $9::boolean[], $10::bigint[], $11::timestamptz[], $12::text[]::titanic.state[], $13::bigint[], $14::bigint[],
		$15::bytea[], $16::bigint[], $17::timestamptz[], $18::timestamptz[], $19::timestamptz[], $20::timestamptz[])`

// insert queues the storing of new jobs, which take their places in order.
func (tx *transaction) insert(records []store.Record, holdKeys bool) {
	if len(records) == 0 {
		return
	}
	ids := column(records, recordID)
	keyOf := func(r *store.Record) []byte { return []byte(r.Job.Key) }
	if holdKeys {
		keyOf = func(r *store.Record) []byte { return []byte(indexedKey(r.Job.Service, r.Job.Key)) }
	}
	tx.batch.Queue(insertSQL, append([]any{
		ids,
		column(records, func(r *store.Record) []byte { return []byte(r.Job.Service) }),
		column(records, keyOf),
		column(records, func(r *store.Record) bool { return holdKeys && r.Job.Key != "" }),
		column(records, func(r *store.Record) int64 { return int64(r.Job.Priority) }),
		column(records, func(r *store.Record) int64 { return int64(r.Job.Timeout) }),
		column(records, func(r *store.Record) int64 { return int64(r.Job.MaxAttempts) }),
		column(records, func(r *store.Record) int64 { return int64(r.Job.Keep) }),
		column(records, func(r *store.Record) bool { return r.Job.Envelope }),
		column(records, func(r *store.Record) int64 { return mdp.Size(r.Request) }),
		column(records, func(r *store.Record) pgtype.Timestamptz { return pgTime(r.Job.CreatedAt) }),
	}, changingColumns(records)...)...)
	tx.batch.Queue(`INSERT INTO titanic.requests SELECT * FROM unnest($1::uuid[], $2::bytea[])`,
		ids, column(records, func(r *store.Record) []byte { return encodeFrames(r.Job.ID, r.Request) }))
	tx.stored(records)
}

// stored follows the writing of jobs with their events, and the replies of those that are done.
func (tx *transaction) stored(records []store.Record) {
	var done []pgtype.UUID
	var replies [][]byte
	for i := range records {
		r := &records[i]
		if tx.addEvent(&r.Job); r.Job.State == store.Done {
			done, replies = append(done, recordID(r)), append(replies, encodeFrames(r.Job.ID, r.Reply))
		}
		if due := storage.DueAt(&r.Job); !due.IsZero() {
			tx.nextDue = min(tx.nextDue, due.Sub(tx.now))
		}
	}
	if len(done) > 0 {
		tx.batch.Queue(`INSERT INTO titanic.replies SELECT * FROM unnest($1::uuid[], $2::bytea[])`, done, replies)
	}
}
