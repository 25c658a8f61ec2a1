package postgres

import (
	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"
)

// maxCleaned bounds the rows that one transaction removes from each table.
const maxCleaned = 5000

// removeSome deletes up to $2 rows that name the jobs $1 in a column.
func removeSome(table, column string) string {
	return `DELETE FROM titanic.` + table + ` WHERE ctid = ANY (ARRAY(
		SELECT ctid FROM titanic.` + table + ` WHERE ` + column + ` = ANY ($1::uuid[]) LIMIT $2))`
}

var (
	cleanSQL = `
		WITH edges AS (` + removeSome("edges", "child") + ` RETURNING parent),
			aliases AS (` + removeSome("aliases", "job") + ` RETURNING id),
			holders AS (` + removeSome("key_holders", "job") + ` RETURNING service, key, jobs),
			freed AS (
				INSERT INTO titanic.keys AS k (service, key, digest, ids, live)
				SELECT service, key, '', '', -sum(jobs) FROM holders GROUP BY service, key ORDER BY service, key
				ON CONFLICT (service, key) DO UPDATE SET live = k.live + excluded.live RETURNING ctid, live
			)
		SELECT ARRAY(SELECT DISTINCT parent FROM edges), ARRAY(SELECT ctid FROM freed WHERE live <= 0),
			$2 IN ((SELECT count(*) FROM edges), (SELECT count(*) FROM aliases), (SELECT count(*) FROM holders))`

	cleanParentsSQL = `
		DELETE FROM titanic.closed_parents c WHERE id = ANY ($1::uuid[]) AND (SELECT true FROM titanic.edges WHERE parent = c.id LIMIT 1) IS NULL`
)

// cleanUp removes some of the rows that closed jobs have left, and says how many
// follow-ups it took. Cleanups take turns, and run after the closing commits, so the
// last one for a closed parent or its children is sure to see that it has no edge.
func (tx *transaction) cleanUp() (taken int, _ error) {
	var closed, parents []uuid.UUID
	tx.scan(`
		WITH taken AS (`+takeFollowUpsSQL+`)
		SELECT count(*), array_agg(id) FROM taken`, []any{true, maxTaken}, &taken, &closed)
	if err := tx.flush(); err != nil || taken == 0 {
		return 0, err
	}
	tx.batch.Queue(`SELECT pg_advisory_xact_lock(` + importLock + `)`) // an import can bring a job back
	tx.scan(`SELECT ARRAY(SELECT closed FROM unnest($1::uuid[]) closed WHERE (SELECT true FROM titanic.jobs WHERE id = closed) IS NULL)`,
		[]any{pgIDs(closed...)}, &closed)
	if err := tx.flush(); err != nil {
		return 0, err
	}
	var freeKeys []pgtype.TID
	var more bool
	tx.scan(cleanSQL, []any{pgIDs(closed...), maxCleaned}, &parents, &freeKeys, &more)
	if err := tx.flush(); err != nil {
		return 0, err
	}
	tx.batch.Queue(`DELETE FROM titanic.keys WHERE ctid = ANY ($1::tid[])`, freeKeys)
	tx.batch.Queue(cleanParentsSQL, pgIDs(append(parents, closed...)...))
	if more {
		tx.followUps.closed = closed
	}
	return taken, nil
}
