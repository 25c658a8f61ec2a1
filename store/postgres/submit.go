package postgres

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// Submit takes two round trips: one locks and reads the keys, ticks, quotas and
// other jobs that are involved, and one writes.
func (s *Store) Submit(ctx context.Context, submissions []store.Submission) []store.Receipt {
	entries := make([]*entry, len(submissions))
	for i := range submissions {
		entries[i] = newEntry(submissions[i : i+1 : i+1])
		entries[i].refuse(storage.CheckSubmission(&submissions[i]))
	}
	s.submit(ctx, entries)
	return column(entries, func(e **entry) store.Receipt { return (*e).Receipt })
}

// SubmitFlow stores a flow in one transaction.
func (s *Store) SubmitFlow(ctx context.Context, flow storage.Flow) store.Receipt {
	e := newEntry(flow.Jobs)
	e.flow = &flow
	e.refuse(storage.CheckFlow(&flow))
	s.submit(ctx, []*entry{e})
	return e.Receipt
}

// entry is what is stored all or none: a submission, or the jobs of a flow.
type entry struct {
	store.Receipt // starts with the IDs that its jobs would get
	parts         []store.Submission
	flow          *storage.Flow
}

func newEntry(parts []store.Submission) *entry {
	e := &entry{parts: parts, Receipt: store.Receipt{IDs: []uuid.UUID{}}}
	for i := range parts {
		for range parts[i].Bodies {
			e.IDs = append(e.IDs, uuid.Must(uuid.NewV7())) // crypto/rand does not fail
		}
		// A name that cannot be indexed would fail all that shares its transaction.
		if name := parts[i].Service; len(name) > maxIndexed {
			e.refuse(fmt.Errorf("a service name of %d bytes is over PostgreSQL's limit of %d; shorten it", len(name), maxIndexed))
		}
	}
	return e
}

func (e *entry) refuse(err error) {
	if err != nil {
		e.Receipt = store.Receipt{Err: err}
	}
}

func (e *entry) key() (_ store.Key, has bool) {
	switch {
	case e.flow != nil && e.flow.Key != "":
		return store.Key{Service: storage.FlowService, Key: e.flow.Key, Digest: e.flow.Digest(), IDs: e.IDs}, len(e.IDs) > 0
	case e.flow == nil && e.parts[0].Key != "":
		part := &e.parts[0]
		return store.Key{Service: part.Service, Key: part.Key, Digest: part.Digest(), IDs: e.IDs}, len(e.IDs) > 0
	}
	return store.Key{}, false
}

func (e *entry) tick() store.Tick {
	if e.flow != nil {
		return store.Tick{}
	}
	return e.parts[0].Tick
}

func (e *entry) size() (size int64) {
	for i := range e.parts {
		for _, body := range e.parts[i].Bodies {
			size += statementSize(body) + int64(len(e.parts[i].After))*statementSize(nil) + int64(len(e.parts[i].Meta.String()))
		}
	}
	return size
}

func (s *Store) submit(ctx context.Context, entries []*entry) {
	_ = inParts(entries, (*entry).size, func(part []*entry) error { // errors go in the receipts
		b := newSubmitBatch(s.quotas.Load(), part)
		err := s.catchUpWithInbox(ctx, b)
		if err == nil {
			err = s.write(ctx, b.run)
		}
		if err != nil {
			for _, e := range part {
				e.refuse(err)
			}
		} else if len(b.rows) > 0 {
			s.fullAt.Store(nil)
		}
		return nil
	})
}

// submitBatch decides which of one transaction's entries are stored.
type submitBatch struct {
	newJobs
	quotas  *storage.Quotas
	entries []*entry
	aliases map[uuid.UUID]uuid.UUID // what the parents that are named by an alias stand for

	reclaiming bool // the disk is full, and being vacuumed
	keys       keyLocks
	keyHolders []keyHolder
	ticks      map[string]time.Time   // the last of each, by indexed name
	used       map[string]store.Quota // by service
	usedAll    store.Quota
}

func newSubmitBatch(quotas *storage.Quotas, entries []*entry) *submitBatch {
	b := &submitBatch{
		quotas: quotas, entries: entries, aliases: map[uuid.UUID]uuid.UUID{},
		keys:  keyLocks{map[int]*store.Key{}, map[keyName]*store.Key{}, map[keyName]*store.Key{}},
		ticks: map[string]time.Time{}, used: map[string]store.Quota{},
	}
	for i, e := range entries {
		if e.Err != nil {
			continue
		}
		if key, has := e.key(); has {
			b.keys.propose(i, key)
		}
		if name := e.tick().Name; name != "" {
			b.ticks[indexedKey("", name)] = time.Time{}
		}
		for p := range e.parts {
			part := &e.parts[p]
			b.needSeries(&store.Job{Service: part.Service, Group: part.Group, Ordered: part.Ordered, Coalesce: part.Coalesce})
			if part.Coalesce != "" {
				b.merging = append(b.merging, coalesceID(part.Service, part.Coalesce))
			}
			for _, parent := range part.After {
				if !parent.InFlow {
					b.needed = append(b.needed, parent.ID)
				}
			}
		}
	}
	return b
}

func (b *submitBatch) run(tx *transaction) error {
	if err := b.lockAll(tx); err != nil {
		return err
	}
	for i := range b.entries {
		b.decide(tx, i)
	}
	return b.saveAll(tx)
}

func (b *submitBatch) lockAll(tx *transaction) error {
	b.lockQuotas(tx)
	b.lock(tx)
	b.keys.lock(tx)
	b.lockTicks(tx)
	tx.scan(`SELECT NOT pg_try_advisory_xact_lock_shared(`+reclaimLock+`)`, nil, &b.reclaiming)
	err := tx.flush()
	b.index()
	return err
}

func (b *submitBatch) decide(tx *transaction, i int) {
	e := b.entries[i]
	if e.Err != nil {
		return
	}
	tick := e.tick()
	name := indexedKey("", tick.Name)
	if err := storage.CheckTick(tick, b.ticks[name]); err != nil {
		e.refuse(err)
	} else if e.Receipt = b.admit(i, tx.now); name != "" && e.Err == nil {
		b.ticks[name] = tick.At.Truncate(time.Microsecond)
		tx.batch.Queue(saveTickSQL, []byte(name), pgTime(tick.At))
	}
}

func (b *submitBatch) saveAll(tx *transaction) error {
	b.keys.save(tx)
	tx.insertKeyHolders(b.keyHolders)
	return b.save(tx)
}

// SetQuotas replaces the quotas of Options, soon after also for titanic.submit().
func (s *Store) SetQuotas(quotas storage.Quotas) {
	s.quotas.Store(&quotas)
	s.inboxWanted.Send()
}

// lockQuotas has submissions that a quota applies to take turns on all servers.
func (b *submitBatch) lockQuotas(tx *transaction) {
	const sums = `SELECT service, sum(jobs)::bigint, sum(bytes)::bigint FROM titanic.counts `
	var limited [][]byte
	for _, e := range b.entries {
		for p := range e.parts {
			if service := e.parts[p].Service; b.quotas.Of(service) != (store.Quota{}) {
				limited = append(limited, []byte(service))
			}
		}
	}
	sql, args := sums+`GROUP BY service`, []any(nil)
	if b.quotas.All == (store.Quota{}) {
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
	e := b.entries[i]
	if receipt, taken := b.keys.repeat(i); taken {
		return receipt
	}
	if b.reclaiming && len(e.IDs) > 0 {
		return store.Receipt{Err: errDiskFull}
	}
	if err := b.checkParents(e); err != nil {
		return store.Receipt{Err: err}
	}
	if err := b.chargeAll(e, now); err != nil {
		return store.Receipt{Err: err}
	}
	key := b.keys.proposed[i]
	rows := make([]*row, 0, len(e.IDs))
	for p := range e.parts {
		part := &e.parts[p]
		job := storage.NewJob(part, now)
		if e.flow != nil {
			job.Key = e.flow.Key
		}
		edges := column(part.After, func(named *storage.Parent) storage.Edge {
			parent := b.parent(named.ID)
			if named.InFlow {
				parent = rows[named.Index]
			}
			return storage.Edge{Parent: parent.ID, End: storage.EndOf(&parent.Job)}
		})
		for _, body := range part.Bodies {
			r := b.merge(part, body, now)
			if r == nil {
				job.ID = e.IDs[len(rows)]
				r = &row{Job: storage.WithBody(job, body), request: slices.Clip(body), requestSize: mdp.Size(body)}
				if len(edges) > 0 {
					r.Job = storage.WithParents(r.Job, edges, now)
				}
				b.append(r, edges)
			}
			if key != nil && e.flow == nil && part.Coalesce == "" {
				r.holdsKey = true
			} else if key != nil {
				r.link(sharesKeys)
				b.keyHolders = append(b.keyHolders, keyHolder{r.ID, nameOf(key)})
			}
			rows = append(rows, r)
		}
	}
	ids := column(rows, func(r **row) uuid.UUID { return (*r).ID })
	b.keys.take(i, ids)
	return store.Receipt{IDs: ids}
}

// parent returns nil for an ID that stands for no job.
func (b *submitBatch) parent(id uuid.UUID) *row { return b.byID[cmp.Or(b.aliases[id], id)] }

func (b *submitBatch) checkParents(e *entry) error {
	for p := range e.parts {
		for _, named := range e.parts[p].After {
			if !named.InFlow && b.parent(named.ID) == nil {
				return storage.UnknownParent(named.ID)
			}
		}
	}
	return nil
}

// chargeAll takes an entry's cost out of the quotas, all or none.
func (b *submitBatch) chargeAll(e *entry, now time.Time) error {
	costs := make([]store.Quota, 0, 1)
	for p := range e.parts {
		part := &e.parts[p]
		cost := storage.Cost(part)
		if open := b.openFor(part); open != nil {
			cost = storage.MergedCost(open.Job, part, now)
		} else if part.Coalesce != "" {
			cost = storage.MergedCost(store.Job{}, part, now)
		}
		if err := storage.CheckQuotas(b.quotas, part.Service, cost, b.usedAll, b.used[part.Service]); err != nil {
			for earlier, cost := range costs {
				b.charge(e.parts[earlier].Service, store.Quota{Jobs: -cost.Jobs, Bytes: -cost.Bytes})
			}
			return err
		}
		b.charge(part.Service, cost)
		costs = append(costs, cost)
	}
	return nil
}
