package store

import (
	"context"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// intake is a submission or a flow: jobs to store all or none.
type intake struct {
	submissions []Submission
	flow        bool
	key         Key // with no IDs yet; its Key is empty if there is none
	tick        Tick
	invalid     error
	receipt     Receipt
}

// Submit implements Store.
func (b *Bolt) Submit(ctx context.Context, submissions []Submission) []Receipt {
	intakes, ops := make([]intake, len(submissions)), make([]op, len(submissions))
	for i := range submissions {
		s := &submissions[i]
		intakes[i] = intake{submissions: submissions[i : i+1], tick: s.Tick, invalid: storage.CheckSubmission(s)}
		if s.Key != "" && len(s.Bodies) > 0 {
			intakes[i].key = Key{Service: s.Service, Key: s.Key, Digest: s.Digest()} // Here, to keep it off the writer.
		}
		ops[i] = intakes[i].op()
	}
	b.write(ctx, ops)
	receipts := make([]Receipt, len(submissions))
	for i := range ops {
		if receipts[i] = intakes[i].receipt; ops[i].err != nil {
			receipts[i] = Receipt{Err: ops[i].err}
		}
	}
	return receipts
}

// SubmitFlow stores jobs of any services, all or none, for the server.
func (b *Bolt) SubmitFlow(ctx context.Context, flow storage.Flow) Receipt {
	in := intake{submissions: flow.Jobs, flow: true, invalid: storage.CheckFlow(&flow)}
	if flow.Key != "" && len(flow.Jobs) > 0 {
		in.key = Key{Service: storage.FlowService, Key: flow.Key, Digest: flow.Digest()}
	}
	if err := b.writeOne(ctx, in.op()); err != nil {
		return Receipt{Err: err}
	}
	return in.receipt
}

func (in *intake) op() op {
	o := op{class: adds, run: func(t *txn) (err error) {
		if in.receipt.Err = in.invalid; in.invalid == nil {
			in.receipt, err = t.accept(in)
		}
		return err
	}}
	if in.key.Key != "" {
		o.cost.lookups = 1 // The rest of a plain job is appended.
	}
	for i := 0; i < len(in.submissions) && in.invalid == nil; i++ {
		s := &in.submissions[i]
		each := linkCost(&Job{Group: s.Group, Ordered: s.Ordered, Coalesce: s.Coalesce, Meta: s.Meta}, len(s.After))
		o.cost.add(cost{lookups: each.lookups, jobs: len(s.Bodies)})
		for _, body := range s.Bodies {
			o.cost.bytes += each.bytes + storedSize(body, s.Service, in.key.Key)
		}
	}
	return o
}

// linkCost is what a job takes for its group, series, labels and parents.
func linkCost(job *Job, parents int) cost {
	const bytesPerEntry = 128
	c := cost{lookups: parents, bytes: storedSize(nil, job.Group, job.Group, job.Coalesce, job.Coalesce, job.Meta.String())}
	if c.bytes > 0 {
		c.lookups += 2*len(labels(job)) + 2*len(seriesOf(job))
	}
	c.bytes += int64(c.lookups) * bytesPerEntry
	return c
}

// accept refuses before it writes anything, so a refusal leaves the transaction
// fit for its neighbours. Its error is a fault, which undoes what it has done.
func (t *txn) accept(in *intake) (receipt Receipt, fault error) {
	if in.tick.Name != "" {
		if err := storage.CheckTick(in.tick, t.lastTick(in.tick.Name)); err != nil {
			return Receipt{Err: err}, nil //nolint:nilerr // A refusal is no fault.
		}
	}
	var last keyRecord
	if in.key.Key != "" {
		receipt, last = t.repeated(&in.key)
	}
	if receipt.Err != nil || receipt.Repeated && t.noRoom != nil {
		return receipt, nil //nolint:nilerr // Likewise.
	}
	if !receipt.Repeated {
		var ends map[uuid.UUID]storage.End
		if ends, receipt.Err, fault = t.findParents(in); receipt.Err == nil && fault == nil {
			receipt.Err, fault = t.admit(in)
		}
		if receipt.Err != nil || fault != nil {
			return receipt, fault
		}
		receipt.IDs, fault = t.addAll(in, ends, last)
	}
	if in.tick.Name != "" {
		t.put(ticksTable, nameKey(in.tick.Name), appendTime(nil, in.tick.At))
	}
	return receipt, fault
}

// findParents returns the ends of the stored jobs that new ones wait for.
func (t *txn) findParents(in *intake) (ends map[uuid.UUID]storage.End, refusal, fault error) {
	for i := range in.submissions {
		for _, p := range in.submissions[i].After {
			if _, found := ends[p.ID]; found || p.InFlow {
				continue
			}
			r, err := t.record(p.ID)
			if isNotFound(err) {
				return nil, storage.UnknownParent(p.ID), nil
			} else if err != nil {
				return nil, nil, err
			}
			if ends == nil {
				ends = map[uuid.UUID]storage.End{}
			}
			ends[p.ID] = storage.EndOf(&r.Job)
		}
	}
	return ends, nil, nil
}

// SetQuotas replaces the quotas of Options.
func (b *Bolt) SetQuotas(quotas storage.Quotas) { b.quotas.Store(&quotas) }

// admit checks the disk and the quotas. Each job of a flow counts as new, even one that will be merged.
func (t *txn) admit(in *intake) (refusal, fault error) {
	if t.noRoom != nil {
		return t.noRoom, nil
	}
	all, added := t.total, map[string]Quota{}
	for i := range in.submissions {
		s := &in.submissions[i]
		cost := storage.Cost(s)
		if s.Coalesce != "" && !in.flow {
			open, err := t.openJob(s)
			if err != nil {
				return nil, err
			} else if open == nil {
				open = new(record)
			}
			cost = storage.MergedCost(open.current(), s, t.now)
		}
		stored := t.totalsOf(s.Service)
		used := addQuotas(Quota{Jobs: stored.Total(), Bytes: stored.bytes}, added[s.Service])
		if refusal = storage.CheckQuotas(t.store.quotas.Load(), s.Service, cost, all, used); refusal != nil || !in.flow {
			break
		}
		all, added[s.Service] = addQuotas(all, cost), addQuotas(added[s.Service], cost)
	}
	return refusal, nil
}

func addQuotas(a, b Quota) Quota { return Quota{Jobs: a.Jobs + b.Jobs, Bytes: a.Bytes + b.Bytes} }

// addAll stores an intake's jobs, and its key in place of last.
func (t *txn) addAll(in *intake, ends map[uuid.UUID]storage.End, last keyRecord) (ids []uuid.UUID, err error) {
	var keySeq uint64
	if in.key.Key != "" {
		t.head.seq++
		keySeq = t.head.seq
	}
	var merged []uuid.UUID
	var flowEnds []storage.End
	for i := range in.submissions {
		s := &in.submissions[i]
		edges := make([]storage.Edge, len(s.After))
		for j, p := range s.After {
			if edges[j] = (storage.Edge{Parent: p.ID, End: ends[p.ID]}); p.InFlow {
				edges[j] = storage.Edge{Parent: ids[p.Index], End: flowEnds[p.Index]}
			}
		}
		first := record{Job: storage.NewJob(s, t.now)}
		if first.Key = in.key.Key; s.Coalesce == "" {
			first.keySeq, first.inFlow = keySeq, in.flow && keySeq > 0
		}
		if len(edges) > 0 {
			first.Job = storage.WithParents(first.Job, edges, t.now)
		}
		if in.flow {
			flowEnds = append(flowEnds, storage.EndOf(&first.Job))
		}
		for _, body := range s.Bodies {
			id, err := t.addBody(s, first, body, edges)
			if err != nil {
				return nil, err
			}
			if ids = append(ids, id); s.Coalesce != "" {
				merged = append(merged, id)
			}
		}
	}
	if keySeq > 0 {
		key := in.key
		key.IDs = ids
		t.putKey(&key, keySeq, merged, last)
	}
	return ids, nil
}

// addBody merges a body into an open job, or else stores it as the job r.
func (t *txn) addBody(s *Submission, r record, body [][]byte, edges []storage.Edge) (uuid.UUID, error) {
	if open, err := t.openJob(s); err != nil {
		return uuid.Nil, err
	} else if t.merge(open, s, body) {
		return open.ID, nil
	}
	r.Job = storage.WithBody(r.Job, body)
	r.ID = t.store.ids.next(t.now)
	t.insert(&r, body, edges)
	return r.ID, nil
}

// insert stores a job that is new to the file, at the back of its queue.
func (t *txn) insert(r *record, request [][]byte, edges []storage.Edge) {
	t.putFrames(requestsTable, r.ID, request)
	t.putParents(&r.Job, edges)
	t.setLabels(r, true)
	t.joinSeries(r)
	t.enqueue(r)
}
