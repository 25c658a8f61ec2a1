package store

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/mdp"
)

// edge is an entry of edgesTable. Its key is the parent, whether the child takes
// inputs, and the child; so one look tells whether a reply is still needed.
type edge struct {
	parent, child uuid.UUID
	inputs        bool
}

const idSize = len(uuid.UUID{})

func edgeTo(parent uuid.UUID, child *Job) edge { return edge{parent, child.ID, child.Inputs} }

func (e edge) append(to []byte) []byte {
	return append(appendFlag(append(to, e.parent[:]...), e.inputs), e.child[:]...)
}

func decodeEnd(payload []byte) (storage.End, bool) {
	d := decoder{rest: payload}
	end := storage.End(d.fixed(1))
	return end, d.done() && end <= storage.EndClosed
}

func openEdge(key, value []byte) (e edge, end storage.End, ok bool) {
	payload, sound := unseal(edgesTable, key, value)
	d := decoder{rest: key}
	e = edge{parent: d.id(), inputs: d.fixed(1) != 0, child: d.id()}
	end, ok = decodeEnd(payload)
	return e, end, ok && sound && d.done()
}

// endAt reads an edge that must exist.
func (v *view) endAt(e edge) (storage.End, error) {
	v.key = e.append(v.key[:0])
	end, err := get(v, edgesTable, v.key, decodeEnd)
	if err != nil {
		return end, errInconsistent
	}
	return end, nil
}

func (t *txn) putEdge(e edge, end storage.End) {
	t.key, t.payload = e.append(t.key[:0]), append(t.payload[:0], byte(end))
	t.put(edgesTable, t.key, t.payload)
}

func (v *view) hasChildren(id uuid.UUID) bool {
	v.key = append(v.key[:0], id[:]...)
	return v.hasPrefix(edgesTable, v.key)
}

// isInput reports whether a child takes a job's reply, which then outlives the job.
func (v *view) isInput(id uuid.UUID) bool {
	v.key = appendFlag(append(v.key[:0], id[:]...), true)
	return v.hasPrefix(edgesTable, v.key)
}

// parents returns the parents of a job that has some, as it named them.
func (v *view) parents(id uuid.UUID) ([]uuid.UUID, error) {
	ids, err := v.ids(parentsTable, id)
	if err != nil {
		return nil, errInconsistent
	}
	return ids, nil
}

// edges returns a job's parents as it named them, with their ends as it knows them.
func (v *view) edges(job *Job) ([]storage.Edge, error) {
	if job.Parents == 0 {
		return nil, nil
	}
	parents, err := v.parents(job.ID)
	edges := make([]storage.Edge, len(parents))
	for i := 0; i < len(edges) && err == nil; i++ {
		edges[i].Parent = parents[i]
		edges[i].End, err = v.endAt(edgeTo(parents[i], job))
	}
	return edges, err
}

// putParents stores a new job's parents and edges.
func (t *txn) putParents(job *Job, edges []storage.Edge) {
	if len(edges) == 0 {
		return
	}
	ids := make([]uuid.UUID, len(edges))
	for i := range edges {
		ids[i] = edges[i].Parent
	}
	t.putIDs(parentsTable, job.ID, ids)
	for _, e := range slices.SortedFunc(slices.Values(edges), func(a, b storage.Edge) int { return bytes.Compare(a.Parent[:], b.Parent[:]) }) {
		t.putEdge(edgeTo(e.Parent, job), e.End)
	}
}

// tellChild brings an edge, and its child if that exists, up to date with the parent's end.
func (t *txn) tellChild(e edge, from, told storage.End) error {
	to := storage.NextEnd(from, told)
	if to == from {
		return nil
	}
	r, err := t.record(e.child)
	if isNotFound(err) { // A task is on its way to the edge.
		return nil
	} else if err != nil {
		return err
	}
	t.putEdge(e, to)
	job, move := storage.ParentChanged(r.Job, e.parent, from, to, t.now)
	if move != storage.Ignore && storage.NeedsBlame(&job) {
		if job, err = t.blame(job); err != nil {
			return err
		}
	}
	t.apply(&r, job, move)
	return nil
}

// blame looks at the parents in random order. In any fixed one, retrying
// thousands of them in that order would search them all each time.
func (v *view) blame(job Job) (Job, error) {
	parents, err := v.parents(job.ID)
	if err != nil {
		return job, err
	}
	for _, i := range rand.Perm(len(parents)) {
		if end, err := v.endAt(edgeTo(parents[i], &job)); err != nil || storage.Fails(&job, end) {
			return storage.Blame(job, parents[i]), err
		}
	}
	return job, errInconsistent
}

// body returns what a worker gets: the request, and any inputs. size is how much
// was read. An error is the reason to fail the job.
func (v *view) body(r *record) (body [][]byte, size int64, err error) {
	if body, err = v.request(r); err != nil || !r.Inputs {
		return body, r.Size, err
	}
	size = mdp.Size(body)
	err = catchDamage(func() error {
		edges, err := v.edges(&r.Job)
		for i := 0; i < len(edges) && err == nil; i++ {
			var reply [][]byte
			if edges[i].End == storage.EndDone {
				if reply, err = v.frames(repliesTable, edges[i].Parent); err != nil {
					return fmt.Errorf("the reply of job %x, an input: %w", edges[i].Parent[:], err)
				}
			}
			body, err = storage.AppendInput(&r.Job, body, &size, reply)
		}
		return err
	})
	return body, size, err
}

// relatives adds a job's parents and children to its detail, and what blocks it.
func (v *view) relatives(detail *storage.Detail) error {
	job := &detail.Job
	edges, err := v.edges(job)
	if err != nil {
		return err
	}
	listed := map[uuid.UUID]bool{}
	for _, awaited := range []bool{true, false} {
		for _, e := range edges {
			if len(listed) < storage.MaxRelatives && !listed[e.Parent] && (job.Awaited > 0 && storage.Awaits(job, e.End)) == awaited {
				listed[e.Parent], detail.Parents = true, append(detail.Parents, e)
			}
		}
	}
	cursor := v.cursor(edgesTable)
	for key, value := cursor.Seek(job.ID[:]); bytes.HasPrefix(key, job.ID[:]) && !detail.MoreChildren; key, value = cursor.Next() {
		switch e, _, ok := openEdge(key, value); {
		case !ok:
			return errInconsistent
		case !v.exists(e.child):
		case len(detail.Children) == storage.MaxRelatives:
			detail.MoreChildren = true
		default:
			detail.Children = append(detail.Children, e.child)
		}
	}
	if !job.Blocked {
		return nil
	} else if job.Awaited > 0 && len(edges) > 0 {
		detail.BlockedBy = detail.Parents[0].Parent
		return nil
	}
	first, err := v.ahead(job)
	if first != nil {
		detail.BlockedBy = first.ID
	}
	return err
}

// presentEnd returns what an edge will hold once all tasks are done. told has the ends that they carry.
func (v *view) presentEnd(parent uuid.UUID, known storage.End, told map[uuid.UUID]storage.End) storage.End {
	r, err := v.record(parent)
	end, telling := told[parent]
	switch {
	case err == nil:
		end = storage.EndOf(&r.Job)
	case telling:
	case known != storage.NotEnded:
		end = known
	case v.find(repliesTable, parent[:]) != nil:
		end = storage.EndDone
	default:
		end = storage.EndClosed
	}
	return storage.NextEnd(known, end)
}
