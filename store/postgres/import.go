package postgres

import (
	"context"
	"slices"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// Import stores records under their own IDs.
func (s *Store) Import(ctx context.Context, records []store.Record) (int, error) {
	return s.importRecords(ctx, records, false)
}

// importRecords, if once is set, also skips each job that an earlier such call
// has seen, even if it has been closed since.
func (s *Store) importRecords(ctx context.Context, records []store.Record, once bool) (stored int, _ error) {
	if err := storage.CheckRecords(records); err != nil {
		return 0, err
	}
	err := inParts(records, recordSize, func(part []store.Record) error {
		b := importBatch{records: part, once: once}
		err := s.write(ctx, b.run)
		if err == nil {
			stored += len(b.rows)
		}
		return err
	})
	return stored, err
}

func recordSize(record store.Record) int64 {
	size := statementSize(record.Request) + statementSize(record.Reply) + statementSize(storage.HistoryFrames(record.History))
	for _, edge := range record.After {
		size += statementSize(edge.Reply)
	}
	return size + int64(len(record.Checkpoint))
}

// importBatch is one transaction's records.
type importBatch struct {
	newJobs
	records []store.Record
	once    bool
	skip    map[uuid.UUID]bool
	named   map[uuid.UUID]links       // the jobs that children have named before they came
	closed  map[uuid.UUID]storage.End // the parents that have been closed here
}

// closedParentsSQL takes one that an earlier Adopt copied, and of which nothing is left, as closed unfinished.
const closedParentsSQL = `
	SELECT * FROM (SELECT p.id, coalesce(
		(SELECT ended FROM titanic.closed_parents WHERE id = p.id), (SELECT 3 FROM titanic.adopted WHERE id = p.id AND $2)) AS ended
	FROM unnest($1::uuid[]) AS p (id)) p WHERE ended IS NOT NULL`

func (b *importBatch) run(tx *transaction) error {
	ids := column(b.records, func(r *store.Record) pgtype.UUID { return pgID(r.Job.ID) })
	for i := range b.records {
		b.needSeries(&b.records[i].Job)
		for _, edge := range b.records[i].After {
			b.needed = append(b.needed, edge.Parent)
		}
	}
	b.skip, b.named, b.closed = map[uuid.UUID]bool{}, map[uuid.UUID]links{}, map[uuid.UUID]storage.End{}
	var id uuid.UUID
	var end storage.End
	tx.batch.Queue(`SELECT pg_advisory_xact_lock(` + importLock + `)`)
	b.lock(tx)
	tx.batch.Queue(`
		SELECT id FROM titanic.jobs WHERE id = ANY ($1::uuid[]) UNION ALL
		SELECT id FROM titanic.adopted WHERE id = ANY ($1::uuid[]) AND $2`, ids, b.once).Query(collectIDs(b.skip))
	tx.batch.Queue(`SELECT id FROM unnest($1::uuid[]) id WHERE (SELECT true FROM titanic.edges WHERE parent = id LIMIT 1)`, ids).
		Query(eachRow(func() { b.named[id] = hasChildren | givesInputs }, idTarget{&id}))
	tx.batch.Queue(closedParentsSQL, pgIDs(b.needed...), b.once).Query(eachRow(func() { b.closed[id] = end }, idTarget{&id}, numberTarget[storage.End]{&end}))
	if err := tx.flush(); err != nil {
		return err
	}
	b.index()
	for _, record := range b.records {
		if !b.skip[record.Job.ID] {
			b.skip[record.Job.ID] = true
			b.add(tx, record)
		}
	}
	// A job that was closed a moment ago may have left some.
	tx.batch.Queue(`DELETE FROM titanic.edges WHERE child = ANY ($1::uuid[])`, rowIDs(b.rows))
	if b.once {
		tx.batch.Queue(`INSERT INTO titanic.adopted SELECT unnest($1::uuid[]) ON CONFLICT DO NOTHING`, ids)
	}
	return b.save(tx)
}

func (b *importBatch) add(tx *transaction, record store.Record) {
	record.After = slices.Clone(record.After)
	for i := range record.After {
		edge := &record.After[i]
		if parent := b.byID[edge.Parent]; parent != nil {
			edge.End = storage.NextEnd(edge.End, storage.EndOf(&parent.Job))
			continue
		}
		b.named[edge.Parent] |= linksFor(&record.Job)
		if end, closed := b.closed[edge.Parent]; closed && edge.End == storage.NotEnded {
			edge.End = end
		} else if edge.End == storage.EndDone && record.Job.Inputs && (!closed || edge.Reply != nil) {
			tx.batch.Queue(`
				INSERT INTO titanic.closed_parents AS c VALUES ($1, $2, $3, $4)
				ON CONFLICT (id) DO UPDATE SET reply_size = excluded.reply_size, reply = excluded.reply WHERE c.reply IS NULL OR c.reply_size = 0`,
				pgID(edge.Parent), int16(edge.End), mdp.Size(edge.Reply), encodeFrames(edge.Parent, edge.Reply))
		}
	}
	r := newRow(new(storage.Imported(record, tx.now)))
	b.append(r, record.After)
	if r.link(b.named[r.ID]); r.links != 0 {
		tx.followUps.tellChildren(r.ID)
	}
	if storage.WaitsForTurn(&r.Job) {
		tx.followUps.advanceSeries(&r.Job)
	}
}
