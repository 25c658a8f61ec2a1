package postgres

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// read runs query, which says whether it saw the end of a job: a reply, a
// failure or a close. That is shown only once the standby is sure to have it.
func (s *Store) read(ctx context.Context, query func(context.Context, *pgx.Conn) (sawEnd bool, err error)) error {
	return s.call(func(se *session) error {
		var sawEnd bool
		err := se.withConn(ctx, func(ctx context.Context, conn *pgx.Conn) (err error) {
			sawEnd, err = query(ctx, conn)
			return err
		})
		if err == nil && sawEnd && se.replicated.Load() {
			return s.confirm(ctx, se)
		}
		return err
	})
}

// readValue runs a query for one value that says nothing of how jobs ended.
func readValue[T any](ctx context.Context, s *Store, sql string, args ...any) (value T, err error) {
	err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		return false, conn.QueryRow(ctx, sql, args...).Scan(&value)
	})
	return value, err
}

// jobQuery reads some fields of one job, and the stored frames that an SQL expression gives for it.
type jobQuery struct {
	fields fields
	sql    string
}

func newJobQuery(frames string, more ...field) jobQuery {
	all := slices.Concat(jobFields, more)
	return jobQuery{all, `SELECT ` + all.reads() + `, ` + frames + ` FROM titanic.jobs j WHERE id = $1`}
}

var (
	jobAlone    = newJobQuery(`NULL::bytea`)
	withDetail  = newJobQuery(`NULL::bytea`, historyField, checkpointField, progressField)
	withRequest = newJobQuery(`(SELECT frames FROM titanic.requests WHERE id = $1)`)
	withReply   = newJobQuery(`(SELECT frames FROM titanic.replies WHERE id = $1)`)
)

// readJob returns the job that an ID stands for, which has another ID if that is an alias.
func (s *Store) readJob(ctx context.Context, id uuid.UUID, query jobQuery) (*row, []byte, error) {
	ids, err := s.resolve(ctx, []uuid.UUID{id})
	if err != nil {
		return new(row), nil, err
	}
	var found *row
	var stored []byte
	err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		rows, _ := conn.Query(ctx, query.sql, pgID(ids[0]))
		err := query.fields.eachJob(func(r *row) { found = r }, &stored)(rows)
		return found == nil || found.State.Final(), err
	})
	if err != nil || found == nil {
		return new(row), nil, cmp.Or(err, store.ErrNotFound)
	}
	return found, stored, nil
}

// Job returns one job.
func (s *Store) Job(ctx context.Context, id uuid.UUID) (store.Job, error) {
	r, _, err := s.readJob(ctx, id, jobAlone)
	return r.knownAs(id), err
}

// Inspect returns a job with its history, and what its worker has told any server.
func (s *Store) Inspect(ctx context.Context, id uuid.UUID) (storage.Detail, error) {
	r, _, err := s.readJob(ctx, id, withDetail)
	detail := storage.Detail{Job: r.knownAs(id), History: storage.FullHistory(r.pastAttempts(), &r.Job), Checkpoint: r.checkpoint, Progress: r.progress}
	if r.hasRelatives() || r.links&hasChildren != 0 {
		err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			return r.Parents > 0, conn.SendBatch(ctx, readRelatives(r, &detail)).Close()
		})
	}
	return detail, err
}

func damageTo(part string) error {
	return fmt.Errorf("%w: the stored %s fails its checksum", store.ErrDamaged, part)
}

// Request returns a job's request.
func (s *Store) Request(ctx context.Context, id uuid.UUID) ([][]byte, error) {
	r, stored, err := s.readJob(ctx, id, withRequest)
	if err != nil {
		return nil, err
	}
	request, ok := decodeFrames(r.ID, stored)
	if !ok {
		return nil, damageTo("request")
	}
	return request, nil
}

// Reply returns a job and its reply. It fails a job whose reply is damaged, so
// that RetryNow can run it again.
func (s *Store) Reply(ctx context.Context, id uuid.UUID) (store.Job, [][]byte, error) {
	found, stored, err := s.readJob(ctx, id, withReply)
	job := found.knownAs(id)
	if err != nil || job.State != store.Done {
		return job, nil, err
	}
	if reply, ok := decodeFrames(found.ID, stored); ok {
		return job, reply, nil
	}
	s.log.Error("failing a job whose reply is damaged", "uuid", fmt.Sprintf("%x", id[:]))
	err = s.write(ctx, func(tx *transaction) error {
		return tx.updateWhere(func(r *row) {
			// The time of finishing tells the damaged reply from one that has replaced it since.
			if r.State == store.Done && r.FinishedAt.Equal(job.FinishedAt) {
				tx.batch.Queue(`DELETE FROM titanic.replies WHERE id = $1`, pgID(r.ID))
				r.replySize = 0
				tx.change(r, new(storage.Failure(r.Job, damageTo("reply").Error(), tx.now)), storage.ToBack, nil)
			}
		}, byID, pgIDs(found.ID))
	})
	if err != nil {
		return store.Job{}, nil, err
	}
	return s.Reply(ctx, id)
}

// LastTick returns the time of a periodic job's last tick on any server.
func (s *Store) LastTick(ctx context.Context, name string) (time.Time, error) {
	at, err := readValue[pgtype.Timestamptz](ctx, s, `SELECT (SELECT at FROM titanic.ticks WHERE name = $1)`, []byte(indexedKey("", name)))
	return at.Time, err
}

// Value returns what any server last stored with SetValue.
func (s *Store) Value(ctx context.Context, name string) ([]byte, error) {
	return readValue[[]byte](ctx, s, `SELECT (SELECT value FROM titanic.server_values WHERE name = $1)`, []byte(indexedKey("", name)))
}

// Now reads the database's clock.
func (s *Store) Now(ctx context.Context) (time.Time, error) {
	return readValue[time.Time](ctx, s, `SELECT clock_timestamp()`)
}

// Usage measures the tables and their indexes. What is reusable is not known.
func (s *Store) Usage(ctx context.Context) (store.Usage, error) {
	size, err := readValue[int64](ctx, s, `
		SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class WHERE relnamespace = 'titanic'::regnamespace AND relkind = 'r'`)
	return store.Usage{Allocated: size}, err
}

// Writable commits a write to find out.
func (s *Store) Writable(ctx context.Context) error {
	if err := s.call(func(se *session) error { return s.confirm(ctx, se) }); err != nil {
		return err
	}
	if s.diskIsFull() {
		return errDiskFull
	}
	return nil
}
