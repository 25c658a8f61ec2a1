package postgres

import (
	"context"
	"fmt"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// Submit takes two round trips: one locks and reads the keys, ticks and quotas
// that are involved, and one writes.
func (s *Store) Submit(ctx context.Context, submissions []store.Submission) []store.Receipt {
	receipts := make([]store.Receipt, 0, len(submissions))
	sizeOf := func(submission store.Submission) (size int64) {
		for _, body := range submission.Bodies {
			size += statementSize(body)
		}
		return size
	}
	_ = inParts(submissions, sizeOf, func(part []store.Submission) error { // errors go in the receipts
		b := newSubmitBatch(s.options, part)
		if err := s.write(ctx, b.run); err != nil {
			for i := range b.receipts {
				b.receipts[i] = store.Receipt{Err: err}
			}
		} else if len(b.rows) > 0 {
			s.fullAt.Store(nil)
		}
		receipts = append(receipts, b.receipts...)
		return nil
	})
	return receipts
}

// submitBatch decides which of one transaction's submissions are stored.
type submitBatch struct {
	options     store.Options
	submissions []store.Submission
	receipts    []store.Receipt // start with the IDs that each would get

	reclaiming bool // the disk is full, and being vacuumed
	keys       keyLocks
	ticks      map[string]time.Time   // the last of each, by indexed name
	used       map[string]store.Quota // by service
	usedAll    store.Quota
	rows       []*row
}

func newSubmitBatch(options store.Options, submissions []store.Submission) *submitBatch {
	b := &submitBatch{
		options: options, submissions: submissions, receipts: make([]store.Receipt, len(submissions)),
		keys:  keyLocks{map[int]*store.Key{}, map[keyName]*store.Key{}, map[keyName]*store.Key{}},
		ticks: map[string]time.Time{}, used: map[string]store.Quota{},
	}
	for i, submission := range submissions {
		if b.receipts[i].Err = checkNames(&submission); b.receipts[i].Err != nil {
			continue
		}
		ids := make([]uuid.UUID, len(submission.Bodies))
		for j := range ids {
			ids[j] = uuid.Must(uuid.NewV7()) // crypto/rand does not fail
		}
		b.receipts[i].IDs = ids
		if submission.Key != "" && len(ids) > 0 {
			b.keys.propose(i, store.Key{Service: submission.Service, Key: submission.Key, Digest: submission.Digest(), IDs: ids})
		}
		if submission.Tick.Name != "" {
			b.ticks[indexedKey("", submission.Tick.Name)] = time.Time{}
		}
	}
	return b
}

// checkNames also refuses a service name that cannot be indexed, as it would
// fail all the submissions that share its transaction.
func checkNames(s *store.Submission) error {
	if err := storage.CheckNames(s.Service, s.Key, s.Tick.Name); err != nil || len(s.Service) <= maxIndexed {
		return err
	}
	return fmt.Errorf("a service name of %d bytes is over PostgreSQL's limit of %d; shorten it", len(s.Service), maxIndexed)
}

func (b *submitBatch) run(tx *transaction) error {
	b.lockQuotas(tx)
	b.keys.lock(tx)
	b.lockTicks(tx)
	tx.batch.Queue(`SELECT NOT pg_try_advisory_xact_lock_shared(` + reclaimLock + `)`).
		QueryRow(func(row pgx.Row) error { return row.Scan(&b.reclaiming) })
	if err := tx.flush(); err != nil {
		return err
	}
	for i, submission := range b.submissions {
		if b.receipts[i].Err != nil {
			continue
		}
		tick, name := submission.Tick, indexedKey("", submission.Tick.Name)
		if err := storage.CheckTick(tick, b.ticks[name]); err != nil {
			b.receipts[i] = store.Receipt{Err: err}
		} else if b.receipts[i] = b.admit(i, tx.now); name != "" && b.receipts[i].Err == nil {
			b.ticks[name] = tick.At.Truncate(time.Microsecond)
			tx.batch.Queue(saveTickSQL, []byte(name), pgTime(tick.At))
		}
	}
	b.keys.save(tx)
	tx.insert(b.rows)
	return nil
}

// lockQuotas has submissions that a quota applies to take turns on all servers.
func (b *submitBatch) lockQuotas(tx *transaction) {
	const sums = `SELECT service, sum(jobs)::bigint, sum(bytes)::bigint FROM titanic.counts `
	var limited [][]byte
	for _, submission := range b.submissions {
		if b.options.ServiceQuotas[submission.Service] != (store.Quota{}) {
			limited = append(limited, []byte(submission.Service))
		}
	}
	sql, args := sums+`GROUP BY service`, []any(nil)
	if b.options.Quota == (store.Quota{}) {
		if len(limited) == 0 {
			return
		}
		sql, args = sums+`WHERE service = ANY ($1::bytea[]) GROUP BY service`, []any{limited}
	}
	tx.batch.Queue(`SELECT pg_advisory_xact_lock(` + quotaLock + `)`)
	var service []byte
	var used store.Quota
	tx.batch.Queue(sql, args...).Query(eachRow(func() { b.charge(string(service), used) }, &service, &used.Jobs, &used.Bytes))
}

func (b *submitBatch) charge(service string, cost store.Quota) {
	plus := func(used store.Quota) store.Quota {
		return store.Quota{Jobs: used.Jobs + cost.Jobs, Bytes: used.Bytes + cost.Bytes}
	}
	b.used[service], b.usedAll = plus(b.used[service]), plus(b.usedAll)
}

func (b *submitBatch) lockTicks(tx *transaction) {
	if len(b.ticks) == 0 {
		return
	}
	var names [][]byte
	for name := range b.ticks {
		names = append(names, []byte(name))
	}
	var name []byte
	var at pgtype.Timestamptz
	tx.batch.Queue(`
		INSERT INTO titanic.ticks AS t (name) SELECT unnest($1::bytea[]) ORDER BY 1
		ON CONFLICT (name) DO UPDATE SET at = t.at RETURNING name, at`, names).
		Query(eachRow(func() { b.ticks[string(name)] = at.Time }, &name, &at))
}

// saveTickSQL records a tick, unless there is a later one.
const saveTickSQL = `
	INSERT INTO titanic.ticks AS t (name, at) VALUES ($1, $2)
	ON CONFLICT (name) DO UPDATE SET at = greatest(t.at, excluded.at)`

func (b *submitBatch) admit(i int, now time.Time) store.Receipt {
	submission, ids := &b.submissions[i], b.receipts[i].IDs
	if receipt, taken := b.keys.repeat(i); taken {
		return receipt
	}
	cost := storage.Cost(submission)
	if b.reclaiming && cost.Jobs > 0 {
		return store.Receipt{Err: errDiskFull}
	}
	if err := storage.CheckQuotas(&b.options, submission.Service, cost, b.usedAll, b.used[submission.Service]); err != nil {
		return store.Receipt{Err: err}
	}
	b.charge(submission.Service, cost)
	b.keys.take(i)
	job := storage.NewJob(submission, now)
	for j, body := range submission.Bodies {
		job.ID = ids[j]
		b.rows = append(b.rows, &row{Job: job, request: body, requestSize: mdp.Size(body), holdsKey: job.Key != ""})
	}
	return store.Receipt{IDs: ids}
}
