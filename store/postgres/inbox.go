package postgres

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// titanic.submit() leaves jobs in titanic.inbox (schema/2_submit.sql), and servers
// store them from there, in order. Its UUIDs have a mark, so that only calls which
// name one need look in the inbox, or for an alias.

const inboxPayload = "inbox" // of its notification

func fromInbox(id uuid.UUID) bool { return id[9] == 0x51 && id[10] == 0x53 }

// ServeInbox has this store take in the jobs of titanic.submit(). Titanic's server
// calls it once, with its settings; a store without them leaves those jobs to a server.
func (s *Store) ServeInbox(inbox storage.Inbox) {
	s.inbox.Store(&inbox)
	s.inboxWanted.Send()
}

func (s *Store) runInbox(ctx context.Context) {
	var published *storage.Quotas
	for receive(ctx, s.inboxWanted) {
		var err error
		if inbox, quotas := s.inbox.Load(), s.quotas.Load(); inbox != nil && quotas != published {
			if err = s.publishLimits(ctx, inbox.MaxSize, quotas); err == nil {
				published = quotas
			}
		}
		for stored := true; stored && err == nil; {
			stored, err = s.drainInbox(ctx)
		}
		if err != nil {
			s.logFailure(ctx, "storing the jobs of titanic.submit()", err)
			sleep(ctx, s.timing.interval)
			s.inboxWanted.Send()
		}
	}
}

// publishLimits lets titanic.submit() refuse at once what is too large or over a quota.
func (s *Store) publishLimits(ctx context.Context, maxSize int64, quotas *storage.Quotas) error {
	const insert = `INSERT INTO titanic.submit_limits VALUES ($1, $2, $3, $4)`
	return s.commit(ctx, func(tx *transaction) error {
		tx.batch.Queue(`SELECT pg_advisory_xact_lock(` + inboxLock + `)`)
		tx.batch.Queue(`DELETE FROM titanic.submit_limits`)
		tx.batch.Queue(insert, []byte{}, maxSize, quotas.All.Jobs, quotas.All.Bytes)
		tx.batch.Queue(insert, []byte{0}, 0, quotas.Others.Jobs, quotas.Others.Bytes)
		for service, quota := range quotas.Services {
			if wire.CheckService(service) == nil {
				tx.batch.Queue(insert, []byte(service), 0, quota.Jobs, quota.Bytes)
			}
		}
		return nil
	})
}

// takeInboxSQL takes the first rows, each with the first job of its key. Options count for more
// than their bytes, as each parent that they name becomes a row.
const takeInboxSQL = `
	WITH taken AS (
		DELETE FROM titanic.inbox WHERE id = ANY (ARRAY(
			SELECT id FROM (
				SELECT id, sum(size) OVER (ORDER BY place) - size AS bytes_ahead
				FROM (SELECT id, place, length(body) + 8::bigint * length(options) AS size FROM titanic.inbox ORDER BY place LIMIT 1000) first
			) sized WHERE bytes_ahead < $1::bigint))
		RETURNING *
	)
	SELECT id, service, options, body,
		(SELECT encode(substring(ids FOR 16), 'hex')::uuid FROM titanic.keys k WHERE k.service = taken.service AND k.key = taken.key)
	FROM taken ORDER BY place`

// errKeyTaken undoes a drain, to be repeated, that found a key taken by a job which it had not locked.
var errKeyTaken = errors.New("another submit has just taken a key")

// drainInbox stores some of the inbox, and reports whether there was any.
func (s *Store) drainInbox(ctx context.Context) (bool, error) {
	inbox := s.inbox.Load()
	if inbox == nil {
		return false, nil
	}
	if waits, err := readValue[bool](ctx, s, `SELECT EXISTS (SELECT FROM titanic.inbox WHERE place > 0)`); err != nil || !waits {
		return false, err
	}
	var entries []*entry
	err := s.write(ctx, func(tx *transaction) (err error) {
		entries, err = tx.drainInbox(inbox)
		return err
	})
	if err == nil && inbox.Stored != nil {
		inbox.Stored(column(entries, func(e **entry) store.Submission { return (*e).parts[0] }), column(entries, func(e **entry) store.Receipt { return (*e).Receipt }))
	}
	if errors.Is(err, errKeyTaken) {
		err = nil
	}
	return true, err
}

// drainInbox refuses nothing, as the application has committed: quotas do not apply,
// and a job that cannot be accepted is stored as failed.
func (tx *transaction) drainInbox(inbox *storage.Inbox) ([]*entry, error) {
	var entries []*entry
	var ids []uuid.UUID
	keyed := map[uuid.UUID]bool{}
	var id, holder uuid.UUID
	var service, options, body []byte
	tx.batch.Queue(`SELECT pg_advisory_xact_lock(` + inboxLock + `)`)
	tx.batch.Queue(takeInboxSQL, maxStatementBytes).Query(eachRow(func() {
		submission, err := inbox.Admit(string(service), options, [][]byte{body})
		if err != nil {
			submission = store.Submission{Service: string(service), Bodies: [][][]byte{{body}}}
		}
		e := &entry{parts: []store.Submission{submission}, Receipt: store.Receipt{IDs: []uuid.UUID{id}}}
		e.refuse(cmp.Or(err, storage.CheckSubmission(&submission)))
		entries, ids, keyed[holder] = append(entries, e), append(ids, id), true
	}, idTarget{&id}, &service, &options, &body, idTarget{&holder}))
	if err := tx.flush(); err != nil {
		return nil, err
	}

	b := newSubmitBatch(new(storage.Quotas), entries)
	if marked := where(b.needed, fromInbox); len(marked) > 0 {
		tx.batch.Queue(aliasesSQL, pgIDs(marked...)).Query(collectAliases(b.aliases))
		if err := tx.flush(); err != nil {
			return nil, err
		}
	}
	b.needed = slices.AppendSeq(slices.AppendSeq(b.needed, maps.Values(b.aliases)), maps.Keys(keyed))
	if err := b.lockAll(tx); err != nil {
		return nil, err
	} else if b.reclaiming {
		return nil, errDiskFull
	}
	var aliases, jobs []uuid.UUID
	for i, e := range entries {
		if b.decide(tx, i); e.Err != nil {
			b.append(refusedJob(ids[i], e, tx.now), nil)
			continue
		}
		if e.IDs[0] == ids[i] {
			continue
		}
		if job := b.byID[e.IDs[0]]; job != nil {
			job.link(hasAliases)
			b.aliases[ids[i]], aliases, jobs = job.ID, append(aliases, ids[i]), append(jobs, job.ID)
		} else if !keyed[e.IDs[0]] {
			return nil, errKeyTaken
		}
	}
	tx.batch.Queue(`INSERT INTO titanic.aliases SELECT * FROM unnest($1::uuid[], $2::uuid[])`, pgIDs(aliases...), pgIDs(jobs...))
	return entries, b.saveAll(tx)
}

// refusedJob is a failed job that says why an entry was not accepted.
func refusedJob(id uuid.UUID, e *entry, now time.Time) *row {
	job := storage.NewJob(&e.parts[0], now)
	job.ID = id
	body := e.parts[0].Bodies[0]
	job = storage.Failure(storage.WithBody(job, body), "it was refused after the commit of titanic.submit(): "+e.Err.Error(), now)
	return newRow(&store.Record{Job: job, Request: body})
}

const aliasesSQL = `SELECT id, job FROM titanic.aliases WHERE id = ANY ($1::uuid[])`

func collectAliases(into map[uuid.UUID]uuid.UUID) func(pgx.Rows) error {
	var alias, job uuid.UUID
	return eachRow(func() { into[alias] = job }, idTarget{&alias}, idTarget{&job})
}

// resolve returns the IDs of the jobs that a user's IDs stand for, once those have left the inbox.
func (s *Store) resolve(ctx context.Context, ids []uuid.UUID) ([]uuid.UUID, error) {
	marked := pgIDs(where(ids, fromInbox)...)
	if len(marked) == 0 {
		return ids, nil
	}
	aliases := map[uuid.UUID]uuid.UUID{}
	for waits := true; waits; {
		batch := new(pgx.Batch)
		batch.Queue(`SELECT count(*) > 0 FROM titanic.inbox WHERE id = ANY ($1::uuid[])`, marked).Query(eachRow(func() {}, &waits))
		batch.Queue(aliasesSQL, marked).Query(collectAliases(aliases))
		err := s.read(ctx, func(ctx context.Context, conn *pgx.Conn) (bool, error) {
			return false, conn.SendBatch(ctx, batch).Close()
		})
		if waits = waits && s.inbox.Load() != nil; waits && err == nil {
			_, err = s.drainInbox(ctx)
		}
		if err != nil {
			return nil, err
		}
	}
	return column(ids, func(id *uuid.UUID) uuid.UUID { return cmp.Or(aliases[*id], *id) }), nil
}

// catchUpWithInbox lets a batch name parents that titanic.submit() has returned, and keeps
// its jobs from overtaking those of their series that were committed just before.
func (s *Store) catchUpWithInbox(ctx context.Context, b *submitBatch) error {
	if len(b.series) > 0 {
		if _, err := s.drainInbox(ctx); err != nil {
			return err
		}
	}
	jobs, err := s.resolve(ctx, b.needed)
	for i, job := range jobs {
		if job != b.needed[i] {
			b.aliases[b.needed[i]] = job
		}
	}
	b.needed = jobs
	return err
}

// knownAs returns a job under the ID that it was asked for by, or the zero Job if there is none.
func (r *row) knownAs(id uuid.UUID) store.Job {
	job := r.Job
	if job.State != "" {
		job.ID = id
	}
	return job
}

// endAliases queues the events for those who wait for jobs that have ended under other IDs.
func (tx *transaction) endAliases(rows []*row) {
	const most = 10_000
	ended := where(rows, func(r *row) bool {
		return r.links&hasAliases != 0 && (r.move == storage.Remove || r.move != storage.Ignore && r.State.Final())
	})
	if len(ended) == 0 {
		return
	}
	var id uuid.UUID
	count := 0
	tx.batch.Queue(`SELECT id FROM titanic.aliases WHERE job = ANY ($1::uuid[]) LIMIT $2`, rowIDs(ended), most).Query(eachRow(func() {
		count++
		tx.events.ended, tx.events.missed = append(tx.events.ended, id), tx.events.missed || count == most
	}, idTarget{&id}))
}
