package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"math"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// Search returns one page of the jobs that a query selects, for the server.
func (b *Bolt) Search(ctx context.Context, query storage.Query) (Page, error) {
	services, err := b.Services(ctx)
	if err != nil {
		return Page{}, err
	}
	return storage.Search(ctx, query, services, searchIndex{b})
}

// searchIndex is a storage.Index. It reads jobs without holding mu, so that no claim or commit waits for it.
type searchIndex struct{ store *Bolt }

// searchView is a view, with the claims that ran when it began.
type searchView struct {
	*view
	claims    map[uuid.UUID]storage.Attempt
	running   []placedID // the claims of one service
	scheduled int64      // how many the services have
}

type placedID struct {
	id    uuid.UUID
	place storage.Place
}

// read gives do what memory knows for a range. The zero Range stands for jobs of any state.
func (x searchIndex) read(ctx context.Context, r storage.Range, do func(*searchView) error) error {
	var s searchView
	return x.store.read(ctx, func(v *view) error {
		s = searchView{view: v, claims: map[uuid.UUID]storage.Attempt{}}
		for _, service := range r.Services {
			s.scheduled += x.store.services[service].Scheduled
		}
		if r.State == Scheduled || r.State.Final() {
			return nil
		}
		for id, c := range x.store.claims.byID {
			if r.State != "" && c.key.service != r.Services[0] {
				continue
			}
			if s.claims[id] = c.Attempt; r.State == Running {
				s.running = append(s.running, placedID{id, keyPlace(c.key)})
			}
		}
		return nil
	}, func(*view) error { return do(&s) })
}

// keyPlace sorts as the key does within its service.
func keyPlace(key queueKey) storage.Place {
	key.service = ""
	d := decoder{rest: key.append(nil)[1:]}
	return storage.Place{Major: int64(d.fixed(1 + 4)), Minor: int64(d.fixed(8))}
}

func queuedPlace(r *record) storage.Place { return keyPlace(r.queueKey()) }

func endPlace(r *record) storage.Place { return storage.Place{Minor: -int64(r.seq)} }

func duePlace(r *record) storage.Place {
	return storage.Place{Major: storage.ToMicros(storage.DueAt(&r.Job)), Minor: int64(r.seq)}
}

func (s *searchView) entry(r *record) storage.Entry {
	e := storage.Entry{Job: r.Job}
	switch {
	case r.State.Final():
		e.Place = endPlace(r)
	case r.State == Scheduled && !r.Blocked:
		e.Place = duePlace(r)
	default:
		e.Place = queuedPlace(r)
		if attempt, claimed := s.claims[r.ID]; claimed {
			e.Job = storage.Claimed(r.Job, &attempt)
		}
	}
	return e
}

func (x searchIndex) Lookup(ctx context.Context, q *storage.Query, services []string, limit int) (ids []uuid.UUID, ok bool, err error) {
	err = x.store.read(ctx, func(*view) error { return nil }, func(v *view) (err error) {
		if q.Key != "" {
			ids, ok = v.withKey(q.Key, services), true
			return nil
		}
		var choices [][][]byte
		if q.Group != "" {
			choices = append(choices, [][]byte{labelPrefix(groupLabel, q.Group)})
		}
		for name, value := range q.Meta.All() {
			choices = append(choices, [][]byte{metaLabelPrefix(name, value), labelPrefix(anyLabel, "")})
		}
		for _, prefixes := range choices {
			if ids, err = v.withLabels(prefixes, limit+1); err != nil || len(ids) <= limit {
				ok = true
				break
			}
		}
		return err
	})
	return ids, ok, err
}

// withKey passes over a damaged key, as a submit does.
func (v *view) withKey(key string, services []string) (ids []uuid.UUID) {
	for _, service := range append(slices.Clip(services), storage.FlowService) {
		if k, err := get(v, keysTable, appendKeyKey(nil, service, key), decodeKeyRecord); err == nil {
			more, _ := v.keyIDs(k)
			ids = append(ids, more...)
		}
	}
	return ids
}

func (v *view) withLabels(prefixes [][]byte, limit int) (ids []uuid.UUID, _ error) {
	cursor := v.cursor(labelsTable)
	for _, prefix := range prefixes {
		for key, value := cursor.Seek(prefix); bytes.HasPrefix(key, prefix) && len(ids) < limit; key, value = cursor.Next() {
			id, sound := decodeEntry(labelsTable, key, value)
			if !sound {
				return nil, errInconsistent
			}
			ids = append(ids, id)
		}
	}
	return ids, nil
}

func (x searchIndex) Load(ctx context.Context, ids []uuid.UUID) (entries []storage.Entry, err error) {
	err = x.read(ctx, storage.Range{}, func(s *searchView) (err error) {
		entries, err = s.load(ids)
		return err
	})
	return entries, err
}

func (s *searchView) load(ids []uuid.UUID) ([]storage.Entry, error) {
	entries := make([]storage.Entry, 0, len(ids))
	for _, id := range ids {
		if r, err := s.record(id); err == nil {
			entries = append(entries, s.entry(&r))
		} else if !isNotFound(err) {
			return nil, err
		}
	}
	return entries, nil
}

func (x searchIndex) Scan(ctx context.Context, q *storage.Query, r storage.Range) (scanned storage.Scanned, err error) {
	err = x.read(ctx, r, func(s *searchView) (err error) {
		switch {
		case r.State == Running:
			scanned, err = s.firstOf(s.running, r)
		case r.State.Final():
			scanned, err = s.collect(queuesTable, s.latestFirst(r), endPlace, r.Limit)
		case r.State == Pending || r.Blocked:
			scanned, err = s.collect(queuesTable, s.queued(r.Services[0], r.State, r.After), queuedPlace, r.Limit)
		case s.scheduled <= int64(storage.MaxSorted(q)):
			scanned, err = s.sortScheduled(q, r)
		default:
			scanned, err = s.collect(timersTable, s.timed(r.After), duePlace, r.Limit)
		}
		return err
	})
	return scanned, err
}

// walk yields entries of an index.
type walk = func(yield func(key, value []byte) bool)

// collect reads the jobs of a walk, which may be of other sections too. place gives the order of the walk.
func (s *searchView) collect(in table, entries walk, place func(*record) storage.Place, limit int) (scanned storage.Scanned, _ error) {
	for key, value := range entries {
		if scanned.More = scanned.Read == limit; scanned.More {
			break
		}
		r, err := s.recordAt(in, key, value)
		if err != nil {
			return storage.Scanned{}, err
		}
		scanned.Entries, scanned.Last, scanned.Read = append(scanned.Entries, s.entry(&r)), place(&r), scanned.Read+1
	}
	return scanned, nil
}

// between walks the keys after from, and before to unless that is nil.
func (v *view) between(in table, from, to []byte) walk {
	return func(yield func(key, value []byte) bool) {
		cursor := v.newCursor(in)
		for key, value := cursor.Seek(append(from, 0)); key != nil && (to == nil || bytes.Compare(key, to) < 0); key, value = cursor.Next() {
			if !yield(key, value) {
				return
			}
		}
	}
}

// queued walks a service's scheduled jobs, or its pending ones without a group and then with one.
func (v *view) queued(service string, state State, after storage.Place) walk {
	from, last := queuePrefix(nil, service, state), stateCode(state)
	if after != storage.Start {
		from = append(nameKey(service), byte(after.Major>>32))
		from = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(from, uint32(after.Major)), uint64(after.Minor))
	}
	if state == Pending {
		last = groupedCode
	}
	return v.between(queuesTable, from, append(nameKey(service), last+1))
}

// timed walks the timers, which jobs of all services and states have.
func (v *view) timed(after storage.Place) walk {
	var from []byte
	if after != storage.Start {
		from = appendTimerKey(nil, storage.FromMicros(after.Major), uint64(after.Minor))
	}
	return v.between(timersTable, from, nil)
}

// latestFirst walks the queues of a final state backwards, and merges them by sequence number.
func (v *view) latestFirst(r storage.Range) walk {
	type last struct {
		at         queueKey
		key, value []byte
	}
	var lasts []last // one for each service, with the latest at the end
	push := func(at queueKey) {
		key, value := v.before(queuesTable, at.append(nil))
		if bytes.HasPrefix(key, queuePrefix(nil, at.service, at.state)) {
			found, _ := decodeQueueKey(key) // recordAt reports damage.
			at.seq = found.seq
			i, _ := slices.BinarySearchFunc(lasts, at.seq, func(l last, seq uint64) int { return cmp.Compare(l.at.seq, seq) })
			lasts = slices.Insert(lasts, i, last{at, key, value})
		}
	}
	return func(yield func(key, value []byte) bool) {
		for _, service := range r.Services {
			push(queueKey{service: service, state: r.State, seq: uint64(-max(r.After.Minor, -math.MaxInt64))})
		}
		for len(lasts) > 0 {
			next := lasts[len(lasts)-1]
			if lasts = lasts[:len(lasts)-1]; !yield(next.key, next.value) {
				return
			}
			push(next.at)
		}
	}
}

// sortScheduled is for few scheduled jobs, which may be behind any number of other jobs' timers.
func (s *searchView) sortScheduled(q *storage.Query, r storage.Range) (storage.Scanned, error) {
	var all []placedID
	matches := storage.Matcher(q)
	for _, service := range r.Services {
		for key, value := range s.queued(service, Scheduled, storage.Start) {
			job, err := s.recordAt(queuesTable, key, value)
			if err != nil {
				return storage.Scanned{}, err
			} else if !job.Blocked && matches(&job.Job) {
				all = append(all, placedID{job.ID, duePlace(&job)})
			}
		}
	}
	scanned, err := s.firstOf(all, r)
	scanned.Read += int(s.scheduled)
	return scanned, err
}

// firstOf answers a range from all its jobs, in any order.
func (s *searchView) firstOf(all []placedID, r storage.Range) (scanned storage.Scanned, err error) {
	all = slices.DeleteFunc(all, func(p placedID) bool { return p.place.Compare(r.After) <= 0 })
	slices.SortFunc(all, func(a, b placedID) int { return a.place.Compare(b.place) })
	ids := make([]uuid.UUID, min(len(all), r.Limit))
	for i := range ids {
		ids[i], scanned.Last = all[i].id, all[i].place
	}
	scanned.Read, scanned.More = len(ids), len(ids) < len(all)
	scanned.Entries, err = s.load(ids)
	return scanned, err
}
