package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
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

// readJob returns a job, and the stored frames that an SQL expression gives for it.
func (s *Store) readJob(ctx context.Context, id uuid.UUID, frames string) (job store.Job, stored []byte, err error) {
	var scanErr error
	err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		job, scanErr = scanJob(conn.QueryRow(ctx, `SELECT `+jobColumns+`, `+frames+` FROM titanic.jobs j WHERE id = $1`, pgID(id)), &stored)
		if errors.Is(scanErr, pgx.ErrNoRows) {
			scanErr = store.ErrNotFound
			return true, nil
		}
		return job.State.Final(), scanErr
	})
	if err = cmp.Or(err, scanErr); err != nil {
		return store.Job{}, nil, err
	}
	return job, stored, nil
}

// Job returns one job.
func (s *Store) Job(ctx context.Context, id uuid.UUID) (store.Job, error) {
	job, _, err := s.readJob(ctx, id, `NULL::bytea`)
	return job, err
}

func damageTo(part string) error {
	return fmt.Errorf("%w: the stored %s fails its checksum", store.ErrDamaged, part)
}

// Request returns a job's request.
func (s *Store) Request(ctx context.Context, id uuid.UUID) ([][]byte, error) {
	_, stored, err := s.readJob(ctx, id, `(SELECT frames FROM titanic.requests WHERE id = $1)`)
	if err != nil {
		return nil, err
	}
	request, ok := decodeFrames(id, stored)
	if !ok {
		return nil, damageTo("request")
	}
	return request, nil
}

// Reply returns a job and its reply. It fails a job whose reply is damaged, so
// that RetryNow can run it again.
func (s *Store) Reply(ctx context.Context, id uuid.UUID) (store.Job, [][]byte, error) {
	job, stored, err := s.readJob(ctx, id, `(SELECT frames FROM titanic.replies WHERE id = $1)`)
	if err != nil || job.State != store.Done {
		return job, nil, err
	}
	if reply, ok := decodeFrames(id, stored); ok {
		return job, reply, nil
	}
	s.log.Error("failing a job whose reply is damaged", "uuid", fmt.Sprintf("%x", id[:]))
	err = s.write(ctx, func(tx *transaction) error {
		return tx.updateWhere(func(j *lockedJob, now time.Time) (store.Job, storage.Move) {
			// The time of finishing tells the damaged reply from one that has replaced it since.
			if j.State != store.Done || !j.FinishedAt.Equal(job.FinishedAt) {
				return j.Job, storage.Ignore
			}
			tx.batch.Queue(`DELETE FROM titanic.replies WHERE id = $1`, pgID(id))
			return storage.Failure(j.Job, damageTo("reply").Error(), now), storage.ToBack
		}, byID, pgIDs(id))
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
