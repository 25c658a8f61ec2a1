package postgres

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/store"
)

// Groups take turns in the order of titanic.turns. Whoever makes a job pending adds
// a row for its group, and so waits for nobody and cannot be overlooked. A claim
// serves the first rows, and replaces all of a group's by one at the back, or by none.
//
// The jobs with no group cost no row until they compete with a group. Their turn is
// then the place of the first of them.

// groupedOffset is taken off the stored priority of a job in a group; see schema/2.sql.
const groupedOffset = 1 << 40

var priorityField = storedAs(
	number("priority", func(r *row) *int { return &r.Priority }).
		readAs(fmt.Sprintf(`j.priority + CASE WHEN j.group_id IS NULL THEN 0 ELSE %d END`, groupedOffset)),
	func(r *row) int64 {
		if r.Group != "" {
			return int64(r.Priority) - groupedOffset
		}
		return int64(r.Priority)
	})

func groupID(service, group string) uuid.UUID { return nameID('G', service, group) }

func storedGroupID(job *store.Job) uuid.UUID {
	if job.Group == "" {
		return uuid.Nil
	}
	return groupID(job.Service, job.Group)
}

// queueKey names the pending jobs of one group and priority.
type queueKey struct {
	group    uuid.UUID
	priority int64
}

func queueColumns(keys []queueKey) []any {
	return []any{
		column(keys, func(k *queueKey) pgtype.UUID { return pgID(k.group) }),
		column(keys, func(k *queueKey) int64 { return k.priority }),
	}
}

// giveTurnsSQL also removes all but a group's first row, so that they do not pile up.
const giveTurnsSQL = `
	WITH given AS (SELECT * FROM unnest($1::uuid[], $2::bigint[], $3::bytea[]) AS g (group_id, priority, service)), spare AS (
		DELETE FROM titanic.turns WHERE ctid = ANY (ARRAY(SELECT t.ctid FROM given g, LATERAL (
			SELECT ctid FROM titanic.turns WHERE group_id = g.group_id AND priority = g.priority
				AND turn > (SELECT turn FROM titanic.turns WHERE group_id = g.group_id AND priority = g.priority ORDER BY turn LIMIT 1)
			FOR UPDATE SKIP LOCKED
		) t))
	)
	INSERT INTO titanic.turns (group_id, priority, service) TABLE given`

// giveTurns queues a turn for the groups of those jobs that are pending.
func (tx *transaction) giveTurns(rows []*row) {
	var keys []queueKey
	var services [][]byte
	seen := map[queueKey]bool{}
	for _, r := range rows {
		if r.Group == "" || r.State != store.Pending {
			continue
		}
		if key := (queueKey{groupID(r.Service, r.Group), int64(r.Priority)}); !seen[key] {
			seen[key], keys, services = true, append(keys, key), append(services, []byte(r.Service))
		}
	}
	if len(keys) > 0 {
		tx.batch.Queue(giveTurnsSQL, append(queueColumns(keys), services)...)
	}
}

const (
	// turnsSQL gives the first $6 turns, but for the queues $1 and $2 and the groups $4. Those
	// of the jobs with no group ($5) may have no row, so it adds their first below the priority $7.
	turnsSQL = `
		(SELECT group_id, priority, turn, true FROM titanic.turns
		WHERE service = $3 AND (group_id, priority) NOT IN (SELECT * FROM unnest($1::uuid[], $2::bigint[])) AND group_id NOT IN (SELECT unnest($4::uuid[]))
		ORDER BY priority DESC, turn LIMIT $6)
		UNION ALL
		(SELECT $5::uuid, priority, coalesce((SELECT turn FROM titanic.turns t WHERE group_id = $5 AND t.priority = j.priority ORDER BY turn LIMIT 1), place), false
		FROM titanic.jobs j WHERE state = 'pending' AND service = $3 AND rank > -$7::bigint AND rank < $8 AND $5 <> ALL ($4) ORDER BY rank, place LIMIT 1)`

	lockGroupedSQL = `
		SELECT nth - 1, id, size FROM unnest($1::uuid[], $2::bigint[], $3::bigint[]) WITH ORDINALITY AS q (group_id, priority, most, nth), LATERAL (
			SELECT id, ` + claimSize + ` AS size FROM titanic.jobs
			WHERE group_id = q.group_id AND state = 'pending' AND rank = $4 - q.priority AND ` + unexpired + `
			ORDER BY place LIMIT most FOR UPDATE SKIP LOCKED
		) j`
	lockUngroupedSQL = `
		SELECT $5::bigint, id, ` + claimSize + ` FROM titanic.jobs
		WHERE state = 'pending' AND service = $1 AND rank BETWEEN -$2::bigint AND -$3::bigint AND ` + unexpired + `
		ORDER BY rank, place LIMIT $4 FOR UPDATE SKIP LOCKED`

	// moveTurnsSQL sees, in one snapshot, the jobs of every row that it removes. The
	// jobs with no group ($4) get a row only while some group has one.
	moveTurnsSQL = `
		WITH served AS (SELECT * FROM unnest($1::uuid[], $2::bigint[]) AS s (group_id, priority)), old AS (
			DELETE FROM titanic.turns WHERE ctid = ANY (ARRAY(SELECT t.ctid FROM served s, LATERAL (
				SELECT ctid FROM titanic.turns WHERE group_id = s.group_id AND priority = s.priority FOR UPDATE SKIP LOCKED) t))
		)
		INSERT INTO titanic.turns (group_id, priority, service) SELECT *, $3::bytea FROM served s WHERE CASE WHEN s.group_id = $4
			THEN (SELECT true FROM titanic.turns t WHERE service = $3 AND t.priority = s.priority AND t.group_id <> $4 ORDER BY turn LIMIT 1)
				AND (SELECT true FROM titanic.jobs WHERE state = 'pending' AND service = $3 AND rank = -s.priority ORDER BY place LIMIT 1)
			ELSE (SELECT true FROM titanic.jobs j WHERE j.group_id = s.group_id AND state = 'pending' AND rank = $5 - s.priority ORDER BY place LIMIT 1) END`
)

var claimChosenSQL = claimSQL(`WITH chosen AS (SELECT * FROM unnest($1::uuid[], $2::bigint[]) WITH ORDINALITY AS c (id, size, turn))`, 3)

// The bounds on one claim's transaction. A pass serves the groups of one priority.
const (
	maxPasses      = 32
	maxPassGroups  = 1000
	maxPassJobs    = 10_000
	ungroupedBound = groupedOffset / 2 // above every priority, and below every grouped job's rank
)

// groupQueue is a queue that a pass serves.
type groupQueue struct {
	queueKey
	turn     int64
	lowest   int64 // of the priorities that it stands for; the jobs with no group may span several
	asked    int
	jobs     []chosenJob // locked
	taken    int
	servedAt int // orders the new turns; 0 if the pass ended before it came
}

type chosenJob struct {
	id   uuid.UUID
	size int64
}

// turnTaker is a claim that serves groups in turn.
type turnTaker struct {
	*claim
	limits
	tx        *transaction
	ungrouped uuid.UUID
	below     int64      // the jobs with no group are used up from this priority upwards
	usedUp    []queueKey // the queues that have no more to give
	empty     int        // those of them that gave nothing
	chosen    int
	bytes     int64
}

func (c *claim) takeInTurns(tx *transaction) error {
	l, err := c.readLimits(tx)
	if err != nil {
		return err
	}
	t := &turnTaker{claim: c, limits: l, tx: tx, ungrouped: groupID(c.Service, ""), below: ungroupedBound}
	limitsAt := tx.now
	for pass := 0; t.wantsMore(); pass++ {
		if c.again = pass == maxPasses; c.again {
			tx.events.addReady(c.Service)
			break
		}
		queues, whole, err := t.nextQueues()
		if err == nil && len(queues) > 0 {
			err = t.lockJobs(queues, whole)
		}
		if err != nil {
			return err
		}
		if len(queues) == 0 {
			break
		}
		t.serve(queues)
	}
	c.spend(tx, &l, t.chosen, limitsAt)
	return nil
}

func (t *turnTaker) wantsMore() bool {
	return t.chosen < t.jobs && (t.chosen == 0 || t.bytes < t.MaxBytes)
}

// room is how many more jobs a group may run.
func (t *turnTaker) room(group uuid.UUID) int {
	if t.GroupConcurrency <= 0 {
		return math.MaxInt
	}
	return t.GroupConcurrency - t.running[group]
}

// nextQueues returns the first queues of the highest priority that is left, in the order
// of their turns, and whether those are all that it has.
func (t *turnTaker) nextQueues() (queues []*groupQueue, whole bool, _ error) {
	// Turns outlast jobs that are closed or cancelled. The more are met, the more are read.
	most := min(max(t.jobs-t.chosen, t.empty), maxPassGroups)
	full := where(slices.Collect(maps.Keys(t.running)), func(group uuid.UUID) bool { return t.room(group) <= 0 })
	var read []*groupQueue
	var ungrouped *groupQueue
	var q groupQueue
	var hasRow bool
	args := append(queueColumns(t.usedUp), []byte(t.Service), pgIDs(full...), pgID(t.ungrouped), 2*most, t.below, ungroupedBound)
	t.tx.batch.Queue(turnsSQL, args...).Query(eachRow(func() {
		if q.lowest = q.priority; hasRow {
			read = append(read, new(q))
		} else {
			ungrouped = new(q)
		}
	}, idTarget{&q.group}, &q.priority, &q.turn, &hasRow))
	if err := t.tx.flush(); err != nil {
		return nil, false, err
	}
	inTurn := func(a, b *groupQueue) int {
		return cmp.Or(cmp.Compare(b.priority, a.priority), cmp.Compare(a.turn, b.turn))
	}
	cut := len(read) == 2*most
	switch {
	case ungrouped == nil:
	case len(read) == 0:
		ungrouped.lowest = -ungroupedBound
		return []*groupQueue{ungrouped}, true, nil
	case ungrouped.priority > read[0].priority:
		ungrouped.lowest = read[0].priority + 1
		return []*groupQueue{ungrouped}, true, nil
	case !cut || inTurn(ungrouped, read[len(read)-1]) < 0:
		read = append(read, ungrouped)
		slices.SortFunc(read, inTurn)
	}
	seen := map[uuid.UUID]bool{}
	for _, q := range read {
		if q.priority != read[0].priority {
			return queues, true, nil
		}
		if !seen[q.group] && len(queues) == most {
			return queues, false, nil
		}
		if !seen[q.group] {
			seen[q.group], queues = true, append(queues, q)
		}
	}
	return queues, !cut, nil
}

// lockJobs locks each queue's share. That is one job unless no other group waits for a turn.
func (t *turnTaker) lockJobs(queues []*groupQueue, whole bool) error {
	share := 1
	if whole {
		share = (min(t.jobs-t.chosen, maxPassJobs) + len(queues) - 1) / len(queues)
	}
	var nth int
	var job chosenJob
	collect := eachRow(func() { queues[nth].jobs = append(queues[nth].jobs, job) }, &nth, idTarget{&job.id}, &job.size)
	for i, q := range queues {
		if q.asked = min(share, t.room(q.group)); q.group == t.ungrouped {
			t.tx.batch.Queue(lockUngroupedSQL, []byte(t.Service), q.priority, q.lowest, q.asked, i).Query(collect)
		}
	}
	t.tx.batch.Queue(lockGroupedSQL, append(queueColumns(keysOf(queues)),
		column(queues, func(q **groupQueue) int64 { return int64((*q).asked) }), groupedOffset)...).Query(collect)
	return t.tx.flush()
}

func keysOf(queues []*groupQueue) []queueKey {
	return column(queues, func(q **groupQueue) queueKey { return (*q).queueKey })
}

// serve takes one job from each queue in turn, and queues their claiming.
func (t *turnTaker) serve(queues []*groupQueue) {
	var chosen []chosenJob
	served := 0
	for waiting := queues; len(waiting) > 0 && t.wantsMore(); {
		for _, q := range waiting {
			if !t.wantsMore() {
				break
			}
			served++
			if q.servedAt = served; q.taken < len(q.jobs) {
				job := q.jobs[q.taken]
				chosen, q.taken, t.chosen, t.bytes = append(chosen, job), q.taken+1, t.chosen+1, t.bytes+job.size
				t.running[q.group]++
			}
		}
		waiting = where(waiting, func(q *groupQueue) bool { return q.taken < len(q.jobs) })
	}
	queues = where(queues, func(q *groupQueue) bool { return q.servedAt > 0 })
	slices.SortFunc(queues, func(a, b *groupQueue) int { return a.servedAt - b.servedAt })
	for _, q := range queues {
		if len(q.jobs) == q.asked {
			continue
		}
		if t.usedUp = append(t.usedUp, q.queueKey); len(q.jobs) == 0 {
			t.empty++
		}
		if q.group == t.ungrouped {
			t.below = min(t.below, q.lowest)
		}
	}
	if len(chosen) > 0 {
		t.queue(t.tx, claimChosenSQL,
			column(chosen, func(j *chosenJob) pgtype.UUID { return pgID(j.id) }), column(chosen, func(j *chosenJob) int64 { return j.size }))
	}
	t.tx.batch.Queue(moveTurnsSQL, append(queueColumns(keysOf(queues)), []byte(t.Service), pgID(t.ungrouped), groupedOffset)...)
}
