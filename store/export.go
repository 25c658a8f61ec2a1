package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// Exporter takes all that a store holds. Its functions are called in the order
// of the fields; those that are nil are left out. An error ends the export.
type Exporter struct {
	Total  func(jobs int64)
	Record func(Record) error // in the order of the queues, but ordered and coalescing jobs in the order accepted
	Key    func(Key) error
	Pause  func(service string) error
	Tick   func(Tick) error
}

// Export reads out a data directory or a backup, which no server may have open,
// and changes nothing. A job with damaged frames comes as Failed, with the
// reason. Other damage is ErrDamaged, and Salvage is the remedy.
func Export(ctx context.Context, path string, to Exporter) error {
	return withSource(path, func(s *source) error {
		if err := cmp.Or(s.checkSize(), s.checkPages(ctx, new(Report), nil)); err != nil {
			return err
		}
		bad := &damagedFile{s.file.Name()}
		return s.view(func(v *view) error {
			if err := v.exportJobs(ctx, to, bad); err != nil {
				return err
			}
			for _, part := range []struct {
				in     table
				wanted bool
				export func(key, payload []byte) error
			}{
				{keysTable, to.Key != nil, func(key, payload []byte) error {
					d := decoder{rest: key}
					k, ok := decodeKeyRecord(payload)
					ids, err := v.keyIDs(k)
					if !ok || err != nil {
						return bad
					}
					service := d.text()
					return to.Key(Key{Service: service, Key: string(d.rest), Digest: k.digest, IDs: ids})
				}},
				{pausesTable, to.Pause != nil, func(key, _ []byte) error {
					service, _ := decodeNameKey(key)
					return to.Pause(service)
				}},
				{ticksTable, to.Tick != nil, func(key, _ []byte) error {
					name, _ := decodeNameKey(key)
					return to.Tick(Tick{Name: name, At: v.lastTick(name)})
				}},
			} {
				err := v.each(ctx, part.in, func(key, value []byte) error {
					payload, ok := unseal(part.in, key, value)
					if !ok {
						return bad
					} else if !part.wanted {
						return nil
					}
					return part.export(key, payload)
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
	})
}

func (v *view) exportJobs(ctx context.Context, to Exporter, bad error) error {
	type ranked struct {
		seq uint64
		id  uuid.UUID
	}
	var jobs []ranked
	err := v.each(ctx, jobsTable, func(key, value []byte) error {
		r, ok := openRecord(key, value)
		if !ok {
			return bad
		}
		jobs = append(jobs, ranked{cmp.Or(r.accepted, r.seq), r.ID})
		return nil
	})
	if err != nil {
		return err
	}
	if to.Total != nil {
		to.Total(int64(len(jobs)))
	}
	if to.Record == nil {
		return nil
	}
	slices.SortFunc(jobs, func(a, b ranked) int { return cmp.Compare(a.seq, b.seq) })
	told := v.pendingTasks(tellChildren)
	for _, job := range jobs {
		r, err := v.record(job.id)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return fmt.Errorf("reading job %x: %w", job.id[:], err)
		}
		whole := v.export(&r)
		if whole.After, err = v.exportEdges(&r.Job, told); err != nil {
			return bad
		}
		if err := to.Record(whole); err != nil {
			return err
		}
	}
	return nil
}

// export reads a job's frames, and fails the job if those it needs are damaged.
func (v *view) export(r *record) Record {
	request, err := v.request(r)
	whole := Record{Job: r.Job, Request: request}
	whole.History, _ = v.history(r)
	whole.Checkpoint, _ = v.checkpoint(r)
	if claimed, ok := v.claimAt(r.ID[:], v.find(claimsTable, r.ID[:])); ok { // The attempt counts, but the claim stays behind.
		whole.Job.Attempts, whole.Job.StartedAt = claimed.claim.Number, claimed.claim.StartedAt
	}
	if r.State == Done {
		whole.Reply, err = v.frames(repliesTable, r.ID)
	}
	if err != nil && r.State != Failed {
		whole.Job.State, whole.Job.LastError = Failed, err.Error()
	}
	return whole
}

// exportEdges returns a job's parents with their present ends, and the replies kept for it.
func (v *view) exportEdges(job *Job, told map[uuid.UUID]storage.End) ([]storage.Edge, error) {
	edges, err := v.edges(job)
	for i := 0; i < len(edges) && err == nil; i++ {
		e := &edges[i]
		if e.End = v.presentEnd(e.Parent, e.End, told); job.Inputs && e.End == storage.EndDone && !v.exists(e.Parent) {
			e.Reply, err = v.frames(repliesTable, e.Parent)
		}
	}
	return edges, err
}
