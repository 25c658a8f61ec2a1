package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/store"
)

// maxNames is what fits in an index entry. A longer one would fail not only
// its own submission but all that share the transaction.
const maxNames = 2500

// Submit takes two round trips: one locks and reads the keys, ticks and quotas
// that are involved, and one writes.
func (s *Store) Submit(ctx context.Context, submissions []store.Submission) []store.Receipt {
	receipts := make([]store.Receipt, 0, len(submissions))
	for part := range splitBySize(submissions, func(submission store.Submission) (weight int64) {
		for _, body := range submission.Bodies {
			weight += statementSize(body)
		}
		return weight
	}) {
		a := newSubmitBatch(s.options, part)
		if err := s.write(ctx, a.run); err != nil {
			for i := range a.receipts {
				a.receipts[i] = store.Receipt{Err: err}
			}
		} else if len(a.records) > 0 {
			s.fullAt.Store(nil)
		}
		receipts = append(receipts, a.receipts...)
	}
	return receipts
}

// submitBatch decides which of one transaction's submissions are stored.
type submitBatch struct {
	options     store.Options
	submissions []store.Submission
	receipts    []store.Receipt // start with the IDs that each would get

	now        time.Time
	reclaiming bool // the disk is full, and being vacuumed
	keys       keyLocks
	ticks      map[string]time.Time
	used       map[string]store.Quota // by service
	usedAll    store.Quota
	records    []store.Record
}

func newSubmitBatch(options store.Options, submissions []store.Submission) *submitBatch {
	a := &submitBatch{
		options: options, submissions: submissions, receipts: make([]store.Receipt, len(submissions)),
		keys: newKeyLocks(len(submissions)), ticks: map[string]time.Time{}, used: map[string]store.Quota{},
	}
	for i, submission := range submissions {
		if max(len(submission.Service)+len(submission.Key), len(submission.Tick.Name)) > maxNames {
			a.receipts[i].Err = fmt.Errorf("a service name with its key, or a tick's name, may have %d bytes at most", maxNames)
			continue
		}
		ids := make([]uuid.UUID, len(submission.Bodies))
		for j := range ids {
			ids[j] = uuid.Must(uuid.NewV7()) // crypto/rand does not fail
		}
		a.receipts[i].IDs = ids
		if submission.Key != "" && len(ids) > 0 {
			a.keys.propose(i, store.Key{Service: submission.Service, Key: submission.Key, Digest: submission.Digest(), IDs: ids})
		}
		if submission.Tick.Name != "" {
			a.ticks[submission.Tick.Name] = time.Time{}
		}
	}
	return a
}

func (a *submitBatch) run(tx *transaction) error {
	a.lockQuotas(tx)
	a.keys.lock(tx)
	a.lockTicks(tx)
	tx.batch.Queue(`SELECT clock_timestamp(), NOT pg_try_advisory_xact_lock_shared(` + reclaimLock + `)`).
		QueryRow(func(row pgx.Row) error { return row.Scan(&a.now, &a.reclaiming) })
	if err := tx.flush(); err != nil {
		return err
	}
	for i, submission := range a.submissions {
		if a.receipts[i].Err != nil {
			continue
		}
		tick := submission.Tick
		tick.At = tick.At.Truncate(time.Microsecond)
		if tick.Name != "" && !tick.At.After(a.ticks[tick.Name]) {
			a.receipts[i] = store.Receipt{Err: store.ErrTickTaken}
			continue
		}
		if a.receipts[i] = a.admit(i); tick.Name != "" && a.receipts[i].Err == nil {
			a.ticks[tick.Name] = tick.At
			tx.saveTick(tick)
		}
	}
	a.keys.save(tx)
	tx.insert(a.records, a.now, true)
	return nil
}

// lockQuotas has submissions that a quota applies to take turns on all servers.
func (a *submitBatch) lockQuotas(tx *transaction) {
	const sums = `SELECT service, sum(jobs)::bigint, sum(bytes)::bigint FROM titanic.counts `
	var limited [][]byte
	for _, submission := range a.submissions {
		if a.options.ServiceQuotas[submission.Service] != (store.Quota{}) {
			limited = append(limited, []byte(submission.Service))
		}
	}
	sql, args := sums+`GROUP BY service`, []any(nil)
	if a.options.Quota == (store.Quota{}) {
		if len(limited) == 0 {
			return
		}
		sql, args = sums+`WHERE service = ANY ($1::bytea[]) GROUP BY service`, []any{limited}
	}
	tx.batch.Queue(`SELECT pg_advisory_xact_lock(` + quotaLock + `)`)
	tx.batch.Queue(sql, args...).Query(func(rows pgx.Rows) error {
		var service []byte
		var used store.Quota
		_, err := pgx.ForEachRow(rows, []any{&service, &used.Jobs, &used.Bytes}, func() error {
			a.used[string(service)], a.usedAll = used, plus(a.usedAll, used)
			return nil
		})
		return err
	})
}

func (a *submitBatch) lockTicks(tx *transaction) {
	if len(a.ticks) == 0 {
		return
	}
	var names [][]byte
	for name := range a.ticks {
		names = append(names, []byte(name))
	}
	tx.batch.Queue(`
		INSERT INTO titanic.ticks AS t (name) SELECT unnest($1::bytea[]) ORDER BY 1
		ON CONFLICT (name) DO UPDATE SET at = t.at RETURNING name, at`, names).Query(func(rows pgx.Rows) error {
		var name []byte
		var at pgtype.Timestamptz
		_, err := pgx.ForEachRow(rows, []any{&name, &at}, func() error {
			a.ticks[string(name)] = at.Time
			return nil
		})
		return err
	})
}

// saveTick queues the recording of a tick, unless there is a later one.
func (tx *transaction) saveTick(tick store.Tick) {
	tx.batch.Queue(`
		INSERT INTO titanic.ticks AS t (name, at) VALUES ($1, $2)
		ON CONFLICT (name) DO UPDATE SET at = greatest(t.at, excluded.at)`, []byte(tick.Name), pgTime(tick.At))
}

func (a *submitBatch) admit(i int) store.Receipt {
	submission, ids := &a.submissions[i], a.receipts[i].IDs
	if receipt, taken := a.keys.repeat(i); taken {
		return receipt
	}
	if err := a.charge(submission); err != nil {
		return store.Receipt{Err: err}
	}
	a.keys.take(i)
	job := store.Job{
		Service: submission.Service, State: store.Pending, Key: submission.Key, Priority: submission.Priority,
		Timeout: submission.Timeout, MaxAttempts: submission.MaxAttempts, Keep: submission.Keep,
		Envelope: submission.Envelope, CreatedAt: a.now, RunAt: a.now,
	}
	runAt := submission.RunAt
	if runAt.IsZero() {
		runAt = a.now.Add(submission.Delay)
	}
	if runAt.After(a.now) {
		job.State, job.RunAt = store.Scheduled, runAt
	}
	if submission.TTL > 0 {
		job.ExpiresAt = a.now.Add(submission.TTL)
	}
	for j, body := range submission.Bodies {
		job.ID = ids[j]
		a.records = append(a.records, store.Record{Job: job, Request: body})
	}
	return store.Receipt{IDs: ids}
}

func (a *submitBatch) charge(submission *store.Submission) error {
	cost := store.Quota{Jobs: int64(len(submission.Bodies))}
	if cost.Jobs == 0 {
		return nil
	}
	if a.reclaiming {
		return errDiskFull
	}
	for _, body := range submission.Bodies {
		cost.Bytes += sizeOf(body)
	}
	used, usedAll := plus(a.used[submission.Service], cost), plus(a.usedAll, cost)
	if err := within(a.options.ServiceQuotas[submission.Service], used, "the service's"); err != nil {
		return err
	}
	if err := within(a.options.Quota, usedAll, "the overall"); err != nil {
		return err
	}
	a.used[submission.Service], a.usedAll = used, usedAll
	return nil
}

func plus(a, b store.Quota) store.Quota {
	return store.Quota{Jobs: a.Jobs + b.Jobs, Bytes: a.Bytes + b.Bytes}
}

func within(quota, used store.Quota, whose string) error {
	const format = "%w: %s quota is %d %s; close jobs or raise it"
	if quota.Jobs > 0 && used.Jobs > quota.Jobs {
		return fmt.Errorf(format, store.ErrFull, whose, quota.Jobs, "jobs")
	}
	if quota.Bytes > 0 && used.Bytes > quota.Bytes {
		return fmt.Errorf(format, store.ErrFull, whose, quota.Bytes, "bytes")
	}
	return nil
}
