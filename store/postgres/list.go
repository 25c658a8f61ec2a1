package postgres

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/store"
)

// position is a point in the index jobs_in_line, which is the order of listings.
type position struct {
	state       int // in store.States
	service     string
	rank, place int64
}

func startOf(state int, service string) position { return position{state, service, math.MinInt64, 0} }

// A cursor starts with a checksum over the rest of it and its filter.
func cursorSum(filter store.Filter, data []byte) uint32 {
	return crc32.Checksum(append(appendField(appendField(nil, filter.Service), string(filter.State)), data...), castagnoli)
}

func (p position) cursor(filter store.Filter) string {
	data := binary.BigEndian.AppendUint64([]byte{byte(p.state)}, uint64(p.rank))
	data = append(binary.BigEndian.AppendUint64(data, uint64(p.place)), p.service...)
	return base64.RawURLEncoding.EncodeToString(append(binary.BigEndian.AppendUint32(nil, cursorSum(filter, data)), data...))
}

func parseCursor(filter store.Filter) (position, error) {
	if filter.Cursor == "" {
		return startOf(0, filter.Service), nil
	}
	data, err := base64.RawURLEncoding.DecodeString(filter.Cursor)
	if err != nil || len(data) < 21 || binary.BigEndian.Uint32(data) != cursorSum(filter, data[4:]) {
		return position{}, store.ErrBadCursor
	}
	return position{int(data[4]), string(data[21:]), int64(binary.BigEndian.Uint64(data[5:])), int64(binary.BigEndian.Uint64(data[13:]))}, nil
}

var (
	listSQL       = `SELECT ` + jobColumns + `, rank, place FROM titanic.jobs j WHERE j.state = $1::text::titanic.state AND `
	listAllSQL    = listSQL + `(service, rank, place) > ($2, $3, $4) ORDER BY service, rank, place LIMIT $5`
	listWithinSQL = listSQL + `service = $2 AND (rank, place) > ($3, $4) ORDER BY rank, place LIMIT $5`
)

// List returns jobs by state, then by service, then by place in the queue.
func (s *Store) List(ctx context.Context, filter store.Filter) (store.Page, error) {
	if filter.Limit < 1 || filter.State != "" && !slices.Contains(store.States(), filter.State) {
		return store.Page{}, fmt.Errorf("cannot list %d jobs in state %q", filter.Limit, filter.State)
	}
	from, err := parseCursor(filter)
	if err != nil {
		return store.Page{}, err
	}
	var page store.Page
	err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (_ bool, err error) {
		page, err = readPage(ctx, conn, filter, from)
		return slices.ContainsFunc(page.Jobs, func(job store.Job) bool { return job.State.Final() }), err
	})
	if err != nil {
		return store.Page{}, err
	}
	return page, nil
}

func readPage(ctx context.Context, conn *pgx.Conn, filter store.Filter, from position) (page store.Page, _ error) {
	sql := listAllSQL
	if filter.Service != "" {
		sql = listWithinSQL
	}
	var last position
	for states := store.States(); from.state < len(states) && page.Next == ""; from = startOf(from.state+1, filter.Service) {
		state := states[from.state]
		if filter.State != "" && filter.State != state {
			continue
		}
		// One job more than fits shows that there is a next page.
		room := min(filter.Limit-len(page.Jobs), math.MaxInt-1)
		rows, _ := conn.Query(ctx, sql, string(state), []byte(from.service), from.rank, from.place, room+1)
		var rank, place int64
		err := jobFields.eachJob(func(r *row) {
			if len(page.Jobs) == filter.Limit {
				page.Next = last.cursor(filter)
				return
			}
			last, page.Jobs = position{from.state, r.Service, rank, place}, append(page.Jobs, r.Job)
		}, &rank, &place)(rows)
		if err != nil {
			return store.Page{}, err
		}
	}
	return page, nil
}

// The recursion hops from the head of one priority's queue to the next.
const servicesSQL = `
	SELECT service, bool_or(paused), sum(bytes)::bigint,
		coalesce(sum(jobs) FILTER (WHERE state = 'scheduled'), 0)::bigint,
		coalesce(sum(jobs) FILTER (WHERE state = 'pending'), 0)::bigint,
		coalesce(sum(jobs) FILTER (WHERE state = 'running'), 0)::bigint,
		coalesce(sum(jobs) FILTER (WHERE state = 'done'), 0)::bigint,
		coalesce(sum(jobs) FILTER (WHERE state = 'failed'), 0)::bigint,
		CASE WHEN sum(jobs) FILTER (WHERE state = 'pending') > 0 THEN (
			WITH RECURSIVE heads AS (
				(SELECT rank, run_at FROM titanic.jobs j WHERE j.state = 'pending' AND j.service = s.service ORDER BY rank, place LIMIT 1)
				UNION ALL
				SELECT following.* FROM heads, LATERAL (
					SELECT rank, run_at FROM titanic.jobs j
					WHERE j.state = 'pending' AND j.service = s.service AND j.rank > heads.rank ORDER BY rank, place LIMIT 1
				) following
			) SELECT min(run_at) FROM heads
		) END
	FROM (
		SELECT service, state, jobs, bytes, false AS paused FROM titanic.counts UNION ALL
		SELECT service, NULL, 0, 0, true FROM titanic.pauses
	) s
	GROUP BY service HAVING bool_or(paused) OR sum(jobs) > 0 ORDER BY service`

// Services adds up the counts that triggers keep; it counts no jobs.
func (s *Store) Services(ctx context.Context) (services []store.Service, err error) {
	err = s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (_ bool, err error) {
		rows, _ := conn.Query(ctx, servicesSQL)
		services, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (service store.Service, err error) {
			var name []byte
			var since pgtype.Timestamptz
			c := &service.Counts
			err = row.Scan(&name, &service.Paused, &service.Bytes, &c.Scheduled, &c.Pending, &c.Running, &c.Done, &c.Failed, &since)
			service.Name, service.WaitingSince = string(name), since.Time
			return service, err
		})
		return false, err
	})
	return services, err
}
