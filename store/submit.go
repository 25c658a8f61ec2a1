package store

import (
	"context"
	"errors"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
)

// Submit implements Store.
func (b *Bolt) Submit(ctx context.Context, submissions []Submission) []Receipt {
	receipts := make([]Receipt, len(submissions))
	ops := make([]op, len(submissions))
	for i := range submissions {
		s := &submissions[i]
		var digest [32]byte
		if s.Key != "" {
			digest = s.Digest() // Here, to keep it off the writer.
		}
		ops[i] = op{class: adds, cost: submitCost(s), run: func(t *txn) error {
			receipts[i] = t.submit(s, digest)
			return nil
		}}
	}
	b.write(ctx, ops)
	for i := range ops {
		if ops[i].err != nil {
			receipts[i] = Receipt{Err: ops[i].err}
		}
	}
	return receipts
}

func submitCost(s *Submission) cost {
	c := cost{jobs: len(s.Bodies)}
	if s.Key != "" {
		c.lookups = 1 // The rest is appended.
	}
	for _, body := range s.Bodies {
		c.bytes += storedSize(body, s.Service, s.Key)
	}
	return c
}

// submit refuses before it writes anything, so a refusal leaves the
// transaction fit for its neighbours.
func (t *txn) submit(s *Submission, digest [32]byte) Receipt {
	if err := storage.CheckNames(s.Service, s.Key, s.Tick.Name); err != nil {
		return Receipt{Err: err}
	}
	if s.Tick.Name != "" {
		if err := storage.CheckTick(s.Tick, t.lastTick(s.Tick.Name)); err != nil {
			return Receipt{Err: err}
		}
	}
	receipt := t.repeated(s, digest)
	if receipt.Err != nil || receipt.Repeated && t.noRoom != nil {
		return receipt
	}
	if !receipt.Repeated {
		if err := t.admit(s); err != nil {
			return Receipt{Err: err}
		}
		receipt.IDs = t.add(s, digest)
	}
	if s.Tick.Name != "" {
		t.put(ticksTable, nameKey(s.Tick.Name), appendTime(nil, s.Tick.At))
	}
	return receipt
}

// admit checks the disk and the quotas.
func (t *txn) admit(s *Submission) error {
	if t.noRoom != nil || len(s.Bodies) == 0 {
		return t.noRoom
	}
	used := t.totalsOf(s.Service)
	return storage.CheckQuotas(&t.store.options, s.Service, storage.Cost(s), t.total, Quota{Jobs: used.Total(), Bytes: used.bytes})
}

func (t *txn) add(s *Submission, digest [32]byte) []uuid.UUID {
	if len(s.Bodies) == 0 {
		return nil
	}
	r := record{Job: storage.NewJob(s, t.now)}
	if s.Key != "" {
		r.keySeq = t.head.seq + 1
	}
	ids := make([]uuid.UUID, len(s.Bodies))
	for i, body := range s.Bodies {
		ids[i] = t.store.ids.next(t.now)
		r.ID, r.Size = ids[i], mdp.Size(body)
		t.putFrames(requestsTable, r.ID, body)
		t.enqueue(&r)
	}
	if s.Key != "" {
		t.putKey(Key{Service: s.Service, Key: s.Key, Digest: digest, IDs: ids}, r.keySeq)
	}
	return ids
}

func (t *txn) putKey(key Key, seq uint64) {
	k := keyRecord{digest: key.Digest, first: key.IDs[0], seq: seq, jobs: uint64(len(key.IDs)), open: uint64(len(key.IDs))}
	if k.jobs > 1 {
		all := make([]byte, 0, len(key.IDs)*len(k.first))
		for _, id := range key.IDs {
			all = append(all, id[:]...)
		}
		t.putFrames(batchesTable, k.first, [][]byte{all})
	}
	t.key, t.payload = appendKeyKey(t.key[:0], key.Service, key.Key), k.append(t.payload[:0])
	t.put(keysTable, t.key, t.payload)
}

// keyIDs returns the IDs of a submission with a key.
func (v *view) keyIDs(k keyRecord) ([]uuid.UUID, error) {
	if k.jobs == 1 {
		return []uuid.UUID{k.first}, nil
	}
	frames, err := v.frames(batchesTable, k.first)
	if err != nil {
		return nil, err
	}
	return decodeIDs(frames)
}

func decodeIDs(frames [][]byte) (ids []uuid.UUID, err error) {
	const size = len(uuid.UUID{})
	if len(frames) != 1 || len(frames[0]) == 0 || len(frames[0])%size != 0 {
		return nil, damage(batchesTable)
	}
	for id := range slices.Chunk(frames[0], size) {
		ids = append(ids, uuid.UUID(id))
	}
	return ids, nil
}

// repeated answers a submission whose key is in use, and is zero for any other.
// A damaged key counts as unused, since a job run twice is the lesser harm.
func (t *txn) repeated(s *Submission, digest [32]byte) Receipt {
	if s.Key == "" || len(s.Bodies) == 0 {
		return Receipt{}
	}
	t.key = appendKeyKey(t.key[:0], s.Service, s.Key)
	k, err := get(&t.view, keysTable, t.key, decodeKeyRecord)
	var ids []uuid.UUID
	if err == nil {
		ids, err = t.keyIDs(k)
	}
	if errors.Is(err, ErrDamaged) {
		t.store.log.Error("a key's record is damaged, so its submission counts as new", "service", s.Service)
	}
	if !slices.ContainsFunc(ids, t.exists) { // A key outlives a job whose record was damaged.
		return Receipt{}
	}
	return storage.Repeat(Key{Digest: k.digest, IDs: ids}, digest)
}

// releaseKey counts a closed job off its key, which goes with the last.
func (t *txn) releaseKey(r *record) {
	if r.keySeq == 0 {
		return
	}
	t.key = appendKeyKey(t.key[:0], r.Service, r.Key)
	k, err := get(&t.view, keysTable, t.key, decodeKeyRecord)
	switch {
	case err != nil:
		t.delete(keysTable, t.key)
	case k.seq != r.keySeq:
	case k.open > 1:
		k.open--
		t.put(keysTable, t.key, k.append(t.payload[:0]))
	default:
		t.delete(keysTable, t.key)
		if k.jobs > 1 {
			t.deleteFrames(batchesTable, k.first)
		}
	}
}

// Import implements Store.
func (b *Bolt) Import(ctx context.Context, records []Record) (int, error) {
	if err := storage.CheckRecords(records); err != nil {
		return 0, err
	}
	return writeEach(ctx, b, adds, records, func(r *Record) int64 {
		return storedSize(r.Request, r.Job.Service, r.Job.Key) + storedSize(r.Reply, r.Job.LastError) +
			storedSize(storage.HistoryFrames(r.History), r.Checkpoint)
	}, (*txn).importRecord)
}

// importRecord stores a whole job at the back of its queue, unless it exists.
func (t *txn) importRecord(whole *Record) (bool, error) {
	if t.exists(whole.Job.ID) {
		return false, nil
	}
	if t.noRoom != nil {
		return false, t.noRoom
	}
	imported := storage.Imported(*whole, t.now)
	r := record{Job: imported.Job}
	t.putHistory(&r, imported.History)
	t.putCheckpoint(&r, imported.Checkpoint)
	t.putFrames(requestsTable, r.ID, whole.Request)
	if r.State == Done {
		t.putFrames(repliesTable, r.ID, whole.Reply)
	}
	t.enqueue(&r)
	return true, nil
}
