package postgres

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// edge is a row of titanic.edges, or one of its nths. An edge's end changes only
// while its child is locked.
type edge struct {
	parent, child uuid.UUID
	end           storage.End
	nth           int
}

func (tx *transaction) insertEdges(edges []edge) {
	if len(edges) == 0 {
		return
	}
	tx.batch.Queue(`
		INSERT INTO titanic.edges SELECT parent, child, min(ended), array_agg(nth ORDER BY nth)
		FROM unnest($1::uuid[], $2::uuid[], $3::smallint[], $4::integer[]) AS g (parent, child, ended, nth) GROUP BY parent, child`,
		column(edges, func(e *edge) pgtype.UUID { return pgID(e.parent) }),
		column(edges, func(e *edge) pgtype.UUID { return pgID(e.child) }),
		column(edges, func(e *edge) int16 { return int16(e.end) }),
		column(edges, func(e *edge) int32 { return int32(e.nth) }))
}

// linksFor is what a child adds to its parents' links.
func linksFor(child *store.Job) links {
	if child.Inputs {
		return hasChildren | givesInputs
	}
	return hasChildren
}

// keepForChildren queues the saving of the ends and replies of jobs that are about to be closed.
func (tx *transaction) keepForChildren(closed []*row) {
	parents := where(closed, func(r *row) bool { return r.links&hasChildren != 0 })
	if len(parents) == 0 {
		return
	}
	tx.batch.Queue(`
		INSERT INTO titanic.closed_parents
		SELECT id, ended, size, CASE WHEN wanted THEN (SELECT frames FROM titanic.replies r WHERE r.id = g.id) END
		FROM unnest($1::uuid[], $2::smallint[], $3::bigint[], $4::boolean[]) AS g (id, ended, size, wanted)
		ON CONFLICT (id) DO UPDATE SET ended = excluded.ended, reply_size = excluded.reply_size, reply = excluded.reply`,
		rowIDs(parents),
		column(parents, func(r **row) int16 { return int16(cmp.Or(storage.EndOf(&(*r).Job), storage.EndClosed)) }),
		column(parents, func(r **row) int64 { return (*r).replySize }),
		column(parents, func(r **row) bool { return (*r).links&givesInputs != 0 }))
}

const (
	// edgePage is the first $3 edges of the parents $1, each from after its child in $2.
	// With "parent =", statistics from one wide fan-out could have it walk edges_by_child.
	edgePage = `
		SELECT nth, e.* FROM unnest($1::uuid[], $2::uuid[]) WITH ORDINALITY AS p (id, after, nth), LATERAL (
			SELECT ctid AS tid, parent, child, ended FROM titanic.edges WHERE (parent, child) > (p.id, p.after) AND parent <= p.id
			ORDER BY parent, child LIMIT $3
		) e LIMIT $3`
	pageChildren = `id = ANY (ARRAY(SELECT child FROM (` + edgePage + `) page)) FOR UPDATE SKIP LOCKED`
	// pageSQL adds the parent's end as it is now, and whether the child exists.
	pageSQL = `
		SELECT nth - 1, tid, child, ended, coalesce(
			(SELECT CASE state WHEN 'done' THEN 1 WHEN 'failed' THEN 2 ELSE 0 END FROM titanic.jobs WHERE id = parent),
			(SELECT c.ended FROM titanic.closed_parents c WHERE id = parent), ended
		), (SELECT true FROM titanic.jobs WHERE id = child)
		FROM (` + edgePage + `) page`

	descendantsSQL = `
		WITH RECURSIVE below (id) AS (
			SELECT unnest($1::uuid[]) UNION SELECT child FROM below, LATERAL (SELECT child FROM titanic.edges WHERE parent = below.id LIMIT $2) e
		) SELECT ARRAY(SELECT id FROM below LIMIT $2)`
)

// pagedEdge is a row of pageSQL.
type pagedEdge struct {
	nth            int // the parent's place in the statement's arguments
	tid            pgtype.TID
	child          uuid.UUID
	end, parentEnd storage.End
	childExists    bool
}

// parentsToTell puts last those that have had a turn, in no order, so that a wide
// fan-out holds up no other. With descendants, it adds the jobs that may fail or
// be revived because of them: a chain then needs no round trip for each link.
func (tx *transaction) parentsToTell(room int, descendants bool) ([]uuid.UUID, error) {
	todo := tx.followUps.parents
	all := slices.Collect(maps.Keys(todo))
	parents := append(distinct(where(all, func(id uuid.UUID) bool { return todo[id] == uuid.Nil })),
		where(all, func(id uuid.UUID) bool { return todo[id] != uuid.Nil })...)
	if !descendants || len(parents) >= room {
		return parents, nil
	}
	var below []uuid.UUID
	tx.scan(descendantsSQL, []any{pgIDs(parents...), room}, &below)
	err := tx.flush()
	return append(parents, where(below, func(id uuid.UUID) bool { _, listed := todo[id]; return !listed })...), err
}

// tellChildren brings up to room edges of the follow-ups' parents up to date. It
// reads the ends after it has locked the children, so it never writes an older
// end over a newer: whoever changes one later finds the child locked, and tries again.
func (tx *transaction) tellChildren(room int, descendants bool) (read, told int, _ error) {
	parents, err := tx.parentsToTell(room, descendants)
	if err != nil {
		return 0, 0, err
	}
	todo := tx.followUps.parents
	after := column(parents, func(id *uuid.UUID) uuid.UUID { return todo[*id] })
	args := []any{pgIDs(parents...), pgIDs(after...), room}
	var rows []*row
	var e pagedEdge
	pages := make([][]pagedEdge, len(parents))
	tx.queueLock(&rows, pageChildren, args...)
	tx.batch.Queue(pageSQL, args...).Query(eachRow(func() { read, pages[e.nth] = read+1, append(pages[e.nth], e) },
		&e.nth, &e.tid, idTarget{&e.child}, numberTarget[storage.End]{&e.end}, numberTarget[storage.End]{&e.parentEnd}, boolTarget{&e.childExists}))
	if err := tx.flush(); err != nil {
		return 0, 0, err
	}

	locked := indexByID(rows)
	changed := map[storage.End][]pgtype.TID{}
	for i, parent := range parents {
		if from, wanted := todo[parent]; !wanted || from != after[i] {
			continue
		}
		passedOver := false
		for _, e := range pages[i] {
			if r := locked[parent]; r != nil {
				e.parentEnd = storage.EndOf(&r.Job)
			}
			child, end := locked[e.child], storage.NextEnd(e.end, e.parentEnd)
			if passedOver = passedOver || child == nil && e.childExists; !passedOver {
				todo[parent] = e.child
			}
			if child != nil && end != e.end {
				job, move := storage.ParentChanged(child.Job, parent, e.end, end, tx.now)
				tx.change(child, &job, move, nil)
				changed[end], told = append(changed[end], e.tid), told+1
			}
		}
		if complete := read < room || i < e.nth; complete && !passedOver {
			delete(todo, parent)
		}
	}
	for end, tids := range changed {
		tx.batch.Queue(`UPDATE titanic.edges SET ended = $1 WHERE ctid = ANY ($2::tid[])`, int16(end), tids)
	}
	if err := tx.blame(where(rows, func(r *row) bool { return storage.NeedsBlame(&r.Job) })); err != nil {
		return 0, 0, err
	}
	tx.remindOfLocked(rows)
	tx.save(rows)
	return read, told, nil
}

// blame has jobs name the last of their failed parents, which a bulk retry is likely to come to last.
func (tx *transaction) blame(rows []*row) error {
	if len(rows) == 0 {
		return nil
	}
	for _, r := range rows {
		var parent uuid.UUID
		tx.batch.Queue(`SELECT parent FROM titanic.edges WHERE child = $1 AND ended >= $2 ORDER BY nths[1] DESC LIMIT 1`, pgID(r.ID), int16(storage.EndFailed)).
			Query(eachRow(func() { r.Job = storage.Blame(r.Job, parent) }, idTarget{&parent}))
	}
	return tx.flush()
}

// withInputs appends what titanic.inputs() gave, which is nothing if size, that of the
// body and the inputs, is too much. An error is the reason to fail the job for.
func withInputs(job *store.Job, body, inputs [][]byte, size int64) ([][]byte, error) {
	if _, err := storage.AppendInput(job, nil, &size, nil); err != nil {
		return nil, err
	}
	size = mdp.Size(body)
	for _, input := range inputs {
		var reply [][]byte
		if input != nil {
			var whole bool
			if reply, whole = decodeFrames(uuid.UUID(input), input[idSize:]); !whole {
				return nil, damageTo(fmt.Sprintf("reply of job %x", input[:idSize]))
			}
		}
		var err error
		if body, err = storage.AppendInput(job, body, &size, reply); err != nil {
			return nil, err
		}
	}
	return body, nil
}

// readRelatives returns the statements that fill in a job's parents, its children and what blocks it.
func readRelatives(r *row, detail *storage.Detail) *pgx.Batch {
	var awaited []int16
	for end := storage.NotEnded; end <= storage.EndClosed; end++ {
		if storage.Awaits(&r.Job, end) {
			awaited = append(awaited, int16(end))
		}
	}
	batch := new(pgx.Batch)
	var e storage.Edge
	var id uuid.UUID
	batch.Queue(`SELECT parent, ended FROM titanic.edges WHERE child = $1 ORDER BY ended = ANY ($2::smallint[]) DESC, nths[1] LIMIT $3`,
		pgID(r.ID), awaited, storage.MaxRelatives).Query(eachRow(func() {
		if detail.Parents = append(detail.Parents, e); r.Blocked && r.Awaited > 0 {
			detail.BlockedBy = detail.Parents[0].Parent
		}
	}, idTarget{&e.Parent}, numberTarget[storage.End]{&e.End}))
	batch.Queue(`
		SELECT child FROM titanic.edges WHERE parent BETWEEN $1 AND $1 AND (SELECT true FROM titanic.jobs WHERE id = child)
		ORDER BY parent, child LIMIT $2`,
		pgID(r.ID), storage.MaxRelatives+1).Query(eachRow(func() {
		if detail.MoreChildren = len(detail.Children) == storage.MaxRelatives; !detail.MoreChildren {
			detail.Children = append(detail.Children, id)
		}
	}, idTarget{&id}))
	if storage.WaitsForTurn(&r.Job) {
		batch.Queue(`SELECT coalesce(nullif(titanic.first_of($2), $1), nullif(titanic.first_of($3), $1))`,
			pgID(r.ID), optionalID(orderID(&r.Job)), optionalID(coalesceID(r.Service, r.Coalesce))).
			Query(eachRow(func() {}, idTarget{&detail.BlockedBy}))
	}
	return batch
}
