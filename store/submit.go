package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/google/uuid"
)

// maxName bounds service names, keys and the names of ticks, which become part
// of bbolt's keys.
const maxName = 8 << 10

func checkNames(names ...string) error {
	for _, name := range names {
		if len(name) > maxName {
			return fmt.Errorf("a name or key of %d bytes is over the store's limit of %d; shorten it", len(name), maxName)
		}
	}
	return nil
}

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
		ops[i] = op{class: adds, cost: s.cost(), run: func(t *txn) error {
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

func (s *Submission) cost() cost {
	c := cost{jobs: len(s.Bodies)}
	if s.Key != "" {
		c.places = 1 // The rest is appended.
	}
	for _, body := range s.Bodies {
		c.bytes += storedSize(body, s.Service, s.Key)
	}
	return c
}

// submit refuses before it writes anything, so a refusal leaves the
// transaction fit for its neighbours.
func (t *txn) submit(s *Submission, digest [32]byte) Receipt {
	if err := checkNames(s.Service, s.Key, s.Tick.Name); err != nil {
		return Receipt{Err: err}
	}
	if s.Tick.Name != "" && !s.Tick.At.Truncate(time.Microsecond).After(t.lastTick(s.Tick.Name)) {
		return Receipt{Err: ErrTickTaken}
	}
	ids, err := t.repeated(s, digest)
	receipt := Receipt{IDs: ids, Repeated: ids != nil, Err: err}
	if err != nil || receipt.Repeated && t.noRoom != nil {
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
	more := Quota{Jobs: int64(len(s.Bodies))}
	for _, body := range s.Bodies {
		more.Bytes += framesSize(body)
	}
	if over := t.store.options.Quota.exceeded(t.total, more); over != "" {
		return fmt.Errorf("%w: the quota of %s is reached; close jobs or raise it", ErrFull, over)
	}
	if quota, ok := t.store.options.ServiceQuotas[s.Service]; ok {
		used := t.tally(s.Service)
		if over := quota.exceeded(Quota{Jobs: used.Total(), Bytes: used.bytes}, more); over != "" {
			return fmt.Errorf("%w: the quota of %s for service %q is reached; close jobs or raise it", ErrFull, over, s.Service)
		}
	}
	return nil
}

// exceeded names the bound that more would pass, if any.
func (q Quota) exceeded(used, more Quota) string {
	switch {
	case q.Jobs > 0 && used.Jobs+more.Jobs > q.Jobs:
		return fmt.Sprintf("%d jobs", q.Jobs)
	case q.Bytes > 0 && used.Bytes+more.Bytes > q.Bytes:
		return fmt.Sprintf("%d bytes", q.Bytes)
	}
	return ""
}

func (t *txn) add(s *Submission, digest [32]byte) []uuid.UUID {
	if len(s.Bodies) == 0 {
		return nil
	}
	r := record{Job: Job{
		Service: s.Service, Key: s.Key, Priority: s.Priority, Timeout: s.Timeout,
		MaxAttempts: s.MaxAttempts, Keep: s.Keep, Envelope: s.Envelope, CreatedAt: t.now,
	}}
	if s.TTL > 0 {
		r.ExpiresAt = t.now.Add(s.TTL).Truncate(time.Microsecond)
	}
	if s.Key != "" {
		r.keySeq = t.head.seq + 1
	}
	runAt := s.RunAt
	if s.Delay > 0 {
		runAt = t.now.Add(s.Delay)
	}
	ids := make([]uuid.UUID, len(s.Bodies))
	for i, body := range s.Bodies {
		ids[i] = t.store.ids.next(t.now)
		r.ID, r.Size = ids[i], framesSize(body)
		t.putFrames(requestsTable, r.ID, body)
		t.schedule(&r, runAt)
	}
	if s.Key != "" {
		t.putKey(Key{Service: s.Service, Key: s.Key, Digest: digest, IDs: ids}, r.keySeq)
	}
	return ids
}

// Key is a key that is in force, as moved between stores.
type Key struct {
	Service, Key string
	Digest       [32]byte    // see Submission.Digest
	IDs          []uuid.UUID // all of the submission's, also those closed since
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

// repeated returns the IDs that a submission got before, or nil if it is new.
// A damaged key counts as unused, since a job run twice is the lesser harm.
func (t *txn) repeated(s *Submission, digest [32]byte) ([]uuid.UUID, error) {
	if s.Key == "" || len(s.Bodies) == 0 {
		return nil, nil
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
	switch {
	case !slices.ContainsFunc(ids, t.exists): // A key outlives a job whose record was damaged.
		return nil, nil
	case k.digest != digest:
		return nil, ErrKeyConflict
	}
	return ids, nil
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
	for i := range records {
		if job := &records[i].Job; !slices.Contains(States(), job.State) {
			return 0, fmt.Errorf("job %s has the unknown state %q", job.ID, job.State)
		} else if err := checkNames(job.Service); err != nil {
			return 0, err
		}
	}
	return writeEach(ctx, b, adds, records, func(r *Record) int64 {
		return storedSize(r.Request, r.Job.Service, r.Job.Key) + storedSize(r.Reply, r.Job.LastError)
	}, func(t *txn, r *Record) (bool, error) {
		if t.exists(r.Job.ID) {
			return false, nil
		}
		if t.noRoom != nil {
			return false, t.noRoom
		}
		t.restore(r)
		return true, nil
	})
}

// restore stores a whole job at the back of its line.
func (t *txn) restore(whole *Record) {
	r := record{Job: whole.Job}
	r.Size = framesSize(whole.Request)
	t.putFrames(requestsTable, r.ID, whole.Request)
	switch r.State {
	case Done:
		r.Size += framesSize(whole.Reply)
		t.putFrames(repliesTable, r.ID, whole.Reply)
	case Running:
		r.State = Pending
	}
	if r.CreatedAt.IsZero() {
		r.CreatedAt = t.now
	}
	if r.RunAt.IsZero() {
		r.RunAt = r.CreatedAt
	}
	if r.State.Final() && r.FinishedAt.IsZero() {
		r.FinishedAt = t.now
	}
	t.enter(&r)
}
