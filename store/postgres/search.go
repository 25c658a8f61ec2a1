package postgres

import (
	"context"
	"encoding/binary"
	"math"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

// Search returns one page of the jobs that a query selects, for the server.
func (s *Store) Search(ctx context.Context, query storage.Query) (store.Page, error) {
	services, err := s.Services(ctx)
	if err != nil {
		return store.Page{}, err
	}
	return storage.Search(ctx, query, services, searchIndex{s})
}

// searchIndex is a storage.Index.
type searchIndex struct{ store *Store }

const (
	withKeySQL = `
		SELECT ids FROM unnest($1::bytea[], $2::bytea[]) AS g (service, key), LATERAL (
			SELECT ids FROM titanic.keys k WHERE k.service = g.service AND k.key = g.key LIMIT 1) k
		UNION ALL
		(SELECT uuid_send(id) FROM titanic.jobs WHERE NOT holds_key AND key <> '' AND sha256(key) = sha256($3) ORDER BY id LIMIT $4)`
	inGroupsSQL = `SELECT uuid_send(id) FROM titanic.jobs WHERE group_id = ANY ($1::uuid[]) LIMIT $2`
	withMetaSQL = `SELECT uuid_send(id) FROM titanic.jobs WHERE meta_pairs @> $1::bigint[] LIMIT $2`

	// maxUnheld bounds the imported jobs that one key finds, which no batch's size does.
	maxUnheld = 100_000
)

func (x searchIndex) Lookup(ctx context.Context, q *storage.Query, services []string, limit int) (ids []uuid.UUID, ok bool, err error) {
	if q.Key != "" {
		services = append(slices.Clip(services), storage.FlowService)
		ids, err = x.readIDs(ctx, withKeySQL, column(services, func(service *string) []byte { return []byte(*service) }),
			column(services, func(service *string) []byte { return []byte(indexedKey(*service, q.Key)) }), []byte(q.Key), maxUnheld)
		return ids, true, err
	}
	if q.Group != "" {
		ids, err = x.readIDs(ctx, inGroupsSQL, column(services, func(service *string) pgtype.UUID { return pgID(groupID(*service, q.Group)) }), limit+1)
	}
	if err == nil && !q.Meta.IsZero() && (q.Group == "" || len(ids) > limit) {
		ids, err = x.readIDs(ctx, withMetaSQL, wantedPairs(q), limit+1)
	}
	return ids, len(ids) <= limit, err
}

func wantedPairs(q *storage.Query) []int64 {
	pairs := []int64{}
	for name, value := range q.Meta.All() {
		pairs = append(pairs, metaPair(name, value))
	}
	return pairs
}

// readIDs runs a query whose rows are IDs of 16 bytes, joined.
func (x searchIndex) readIDs(ctx context.Context, sql string, args ...any) (ids []uuid.UUID, _ error) {
	batch := new(pgx.Batch)
	if sql == withMetaSQL { // Its index is a GIN, which has no other kind of scan.
		batch.Queue(`SELECT set_config('enable_bitmapscan', 'on', true)`)
	}
	var joined []byte
	batch.Queue(sql, args...).Query(eachRow(func() {
		for id := range slices.Chunk(joined, idSize) {
			ids = append(ids, uuid.UUID(id))
		}
	}, &joined))
	err := x.store.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		return false, conn.SendBatch(ctx, batch).Close()
	})
	return ids, err
}

// readEntries runs a query for jobColumns, rank, place and a number, of which it returns the last.
func (x searchIndex) readEntries(ctx context.Context, sql string, args ...any) (entries []storage.Entry, number int, _ error) {
	err := x.store.read(ctx, func(ctx context.Context, conn *pgx.Conn) (sawEnd bool, _ error) {
		var rank, place int64
		rows, _ := conn.Query(ctx, sql, args...)
		err := jobFields.eachJob(func(r *row) {
			e := storage.Entry{Job: r.Job, Place: storage.Place{Major: rank, Minor: place}}
			if r.State.Final() {
				e.Place.Minor, sawEnd = -place, true
			} else if r.State == store.Scheduled && !r.Blocked {
				e.Place.Major = storage.ToMicros(storage.DueAt(&r.Job))
			}
			entries = append(entries, e)
		}, &rank, &place, &number)(rows)
		return sawEnd, err
	})
	return entries, number, err
}

var loadSQL = `SELECT ` + jobColumns + `, rank, place, 0 FROM titanic.jobs j WHERE id = ANY ($1::uuid[])`

func (x searchIndex) Load(ctx context.Context, ids []uuid.UUID) ([]storage.Entry, error) {
	entries, _, err := x.readEntries(ctx, loadSQL, pgIDs(ids...))
	return entries, err
}

// scanSQL reads $1 jobs, and sends those that may match, and the last, which says
// where to go on. The arguments of the range start at $7.
func scanSQL(rangeSQL string) string {
	return `
		SELECT ` + jobColumns + `, rank, place, nth FROM (
			SELECT *, row_number() OVER () AS nth, lead(place) OVER () IS NULL AS last
			FROM (SELECT * FROM titanic.jobs WHERE ` + rangeSQL + ` LIMIT $1) r
		) j WHERE last OR (blocked IS TRUE) = $2 AND attempts >= $3 AND (NOT $4 OR last_error <> '')
			AND coalesce(meta_pairs, '{}') @> $5::bigint[] AND (length($6::bytea) = 0 OR group_name = $6)`
}

// Each range has an order that just one index gives; see schema/2_search.sql.
const (
	isFailed = `(state = 'failed') IS TRUE`
	isTimed  = `(state = 'scheduled' AND blocked IS NOT TRUE) IS TRUE`
	dueTime  = `least(run_at, expires_at)`

	failedRange       = isFailed + ` AND place < $7 ORDER BY place DESC`
	timedRange        = isTimed + ` AND (` + dueTime + `, place) > ($7, $8) ORDER BY ` + dueTime + `, place`
	serviceTimedRange = isTimed + ` AND (service, ` + dueTime + `, place) > ($9, $7, $8) AND service <= $9 ORDER BY service, ` + dueTime + `, place`
	endedRange        = ` AND state = $8::text::titanic.state AND rank = 0 AND place < $9 ORDER BY place DESC`
	queuedRange       = ` AND state = $8::text::titanic.state AND (rank, place) > ($9, $10) ORDER BY rank, place`
)

// rangeOf returns the condition and order of a range, with their arguments.
func rangeOf(q *storage.Query, r storage.Range) (sql string, args []any) {
	service, before := []byte(r.Services[0]), -max(r.After.Minor, -math.MaxInt64)
	if r.State == store.Scheduled && !r.Blocked {
		due := pgtype.Timestamptz{InfinityModifier: pgtype.NegativeInfinity, Valid: true}
		if r.After != storage.Start {
			due = pgTime(storage.FromMicros(r.After.Major))
		}
		if len(r.Services) > 1 {
			return timedRange, []any{due, r.After.Minor}
		}
		return serviceTimedRange, []any{due, r.After.Minor, service}
	}
	if len(r.Services) > 1 {
		return failedRange, []any{before}
	}
	if sql, args = `service = $7`, []any{service, string(r.State)}; q.Group != "" {
		sql, args[0] = `group_id = $7`, pgID(groupID(r.Services[0], q.Group))
	}
	if r.State.Final() {
		return sql + endedRange, append(args, before)
	}
	return sql + queuedRange, append(args, r.After.Major, r.After.Minor)
}

func (x searchIndex) Scan(ctx context.Context, q *storage.Query, r storage.Range) (scanned storage.Scanned, err error) {
	var leastAttempts int64 = math.MinInt64
	if q.Retrying != nil && *q.Retrying {
		leastAttempts = 1
	}
	sql, rangeArgs := rangeOf(q, r)
	args := append([]any{r.Limit, r.Blocked, leastAttempts, q.Error != "", wantedPairs(q), append([]byte{}, q.Group...)}, rangeArgs...)
	scanned.Entries, scanned.Read, err = x.readEntries(ctx, scanSQL(sql), args...)
	if scanned.More = err == nil && scanned.Read == r.Limit; scanned.More {
		if scanned.Last = scanned.Entries[len(scanned.Entries)-1].Place; r.Blocked {
			scanned.Last.Major = 0 // Its rank, also if it is not blocked and so has a due time here.
		}
	}
	return scanned, err
}

// BodyStarts returns the start of each job's request, for the server. The checksum is of the whole, and goes unchecked.
func (s *Store) BodyStarts(ctx context.Context, ids []uuid.UUID) ([]storage.BodyStart, error) {
	const sql = `SELECT nth - 1, (SELECT substring(frames FROM 5 FOR $2) FROM titanic.requests r WHERE r.id = g.id)
		FROM unnest($1::uuid[]) WITH ORDINALITY AS g (id, nth)`
	starts := make([]storage.BodyStart, len(ids))
	err := s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
		var nth int
		var stored []byte
		rows, _ := conn.Query(ctx, sql, pgIDs(ids...), storage.BodyStartBytes+storage.BodyStartFrames*binary.MaxVarintLen32)
		return false, eachRow(func() { starts[nth] = decodeStart(stored) }, &nth, &stored)(rows)
	})
	return starts, err
}

func decodeStart(stored []byte) (start storage.BodyStart) {
	for !start.Full() {
		size, header := binary.Uvarint(stored)
		if header <= 0 || size > math.MaxInt32 {
			break
		}
		start, stored = start.Add(int(size), stored[header:]), stored[min(header+int(size), len(stored)):]
	}
	return start
}
