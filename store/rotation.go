package store

import (
	"bytes"
	"container/heap"
	"math"
)

// rotation is what memory holds of the turns of one service and priority: nothing
// for a group with no claim. It is used under mu.
type rotation struct {
	busy  map[string]*busyGroup // the groups with claims, whose stored turns are out of date
	ready groupHeap             // those of them that may have a job to claim
	from  turn                  // all stored turns before this are those of busy groups
	plain turn                  // the last turn of the jobs with no group
	limit int                   // the GroupConcurrency by which groups were left out of ready
}

type busyGroup struct {
	name         string
	turn, stored turn // stored is zero if it is not known
	index        int  // in ready, or -1
}

// groupHeap has the earliest turn first.
type groupHeap []*busyGroup

func (h groupHeap) Len() int           { return len(h) }
func (h groupHeap) Less(i, j int) bool { return h[i].turn.before(h[j].turn) }

func (h groupHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *groupHeap) Push(item any) {
	g := item.(*busyGroup)
	g.index, *h = len(*h), append(*h, g)
}

func (h *groupHeap) Pop() any {
	g := (*h)[len(*h)-1]
	g.index, *h = -1, (*h)[:len(*h)-1]
	return g
}

// wake has the next claim look at a busy group, which may be nil, again.
func (r *rotation) wake(g *busyGroup) {
	if g != nil && g.index < 0 {
		heap.Push(&r.ready, g)
	}
}

func (r *rotation) wakeAll() {
	for _, g := range r.busy {
		r.wake(g)
	}
}

// setAside leaves a busy group alone until it is woken.
func (r *rotation) setAside(g *busyGroup) {
	if g.index >= 0 {
		heap.Remove(&r.ready, g.index)
	}
}

func (r *rotation) rewind(to turn) {
	if to.before(r.from) {
		r.from = to
	}
}

func (s *claimSet) busyGroup(q queue) (*rotation, *busyGroup) {
	if r := s.rotations[q.service][q.priority]; r != nil {
		return r, r.busy[q.group]
	}
	return nil, nil
}

func (s *claimSet) rotation(service string, priority int32) *rotation {
	if s.rotations[service] == nil {
		s.rotations[service] = map[int32]*rotation{}
	}
	if s.rotations[service][priority] == nil {
		s.rotations[service][priority] = &rotation{busy: map[string]*busyGroup{}}
	}
	return s.rotations[service][priority]
}

// tidy drops a rotation that holds nothing.
func (s *claimSet) tidy(service string, priority int32) {
	if r := s.rotations[service][priority]; r != nil && len(r.busy) == 0 && r.plain == (turn{}) {
		delete(s.rotations[service], priority)
	}
}

func (s *claimSet) nextTurn(seq uint64) turn {
	s.turns++
	return turn{seq, s.turns}
}

// addToGroup counts a new claim, and sends its group to the back.
func (s *claimSet) addToGroup(q queue, seq uint64) {
	s.grouped[q.service]++
	s.inGroup[groupName{q.service, q.group}]++
	r := s.rotation(q.service, q.priority)
	g := r.busy[q.group]
	if g == nil {
		g = &busyGroup{name: q.group, index: -1}
		r.busy[q.group] = g
	}
	r.setAside(g)
	g.turn = s.nextTurn(seq)
	r.wake(g)
}

// removeFromGroup counts a claim off. last says that its queue has no other.
func (s *claimSet) removeFromGroup(q queue, last bool) {
	decrement(s.grouped, q.service)
	decrement(s.inGroup, groupName{q.service, q.group})
	if r, g := s.busyGroup(q); last && g != nil {
		r.setAside(g)
		r.rewind(g.stored)
		delete(r.busy, q.group)
		s.tidy(q.service, q.priority)
	}
	for _, r := range s.rotations[q.service] {
		r.wake(r.busy[q.group])
	}
}

// turnStored takes in that a commit has changed a group's queue.
func (s *claimSet) turnStored(q queue, at turn) {
	switch r, g := s.busyGroup(q); {
	case g != nil:
		g.stored = at
		r.wake(g)
	case r != nil:
		r.rewind(at)
	}
}

// runningIn counts a group's claims, at all priorities.
func (s *claimSet) runningIn(service, group string) int {
	if group == "" {
		return int(s.running[service] - s.grouped[service])
	}
	return int(s.inGroup[groupName{service, group}])
}

// groupWalk gives a service's groups their turns during one claimPass, from the
// highest priority down.
type groupWalk struct {
	*claimPass
	rotation *rotation // nil after the last priority
	priority int32
	cursor   cursor
	stored   string       // the next group in turnsTable that is not busy, or ""
	storedAt turn         // its turn
	passed   bool         // whether one that is not busy has been passed over
	overdue  []*busyGroup // set aside for this pass only
}

// enter goes to the highest priority with groups, from one on.
func (w *groupWalk) enter(priority int32) {
	w.leave()
	service := w.request.Service
	key, value := w.cursor.Seek(appendTurnKey(nil, service, priority, turn{}))
	if key == nil {
		return
	}
	q, _, ok := openTurn(key, value)
	if !ok || q.service == service && q.priority > priority { // Only damage puts keys out of order.
		w.damage = errInconsistent
		return
	} else if q.service != service {
		return
	}
	w.priority, w.rotation, w.passed = q.priority, w.store.claims.rotation(service, q.priority), false
	if w.rotation.limit != w.request.GroupConcurrency {
		w.rotation.limit = w.request.GroupConcurrency
		w.rotation.wakeAll()
	}
	w.findStored(w.cursor.Seek(appendTurnKey(nil, service, q.priority, w.rotation.from)))
}

func (w *groupWalk) leave() {
	if w.rotation == nil {
		return
	}
	for _, g := range w.overdue {
		w.rotation.wake(g)
	}
	w.store.claims.tidy(w.request.Service, w.priority)
	w.rotation, w.overdue = nil, nil
}

// findStored goes on from an entry of turnsTable to the first that is synced and not busy.
func (w *groupWalk) findStored(key, value []byte) {
	for w.stored = ""; key != nil; key, value = w.cursor.Next() {
		switch q, at, ok := openTurn(key, value); {
		case !ok:
			w.damage, w.passed = errInconsistent, true
		case q.service != w.request.Service || q.priority != w.priority || at.seq > w.store.head.seq:
			return
		case w.rotation.busy[q.group] == nil:
			w.stored, w.storedAt = q.group, at
			return
		default:
			w.skipNextTime(at)
		}
	}
}

func (w *groupWalk) skipNextTime(at turn) {
	if !w.passed {
		w.rotation.from = turn{at.seq, at.claims + 1}
	}
}

// serveBefore claims the jobs of groups that go before a job with no group, or all if that is nil.
func (w *groupWalk) serveBefore(plain *record) {
	for w.rotation != nil && !w.full() {
		if plain != nil && int(w.priority) < plain.Priority {
			return
		}
		var busy *busyGroup
		at := w.storedAt
		if ready := w.rotation.ready; len(ready) > 0 && (w.stored == "" || ready[0].turn.before(at)) {
			busy, at = ready[0], ready[0].turn
		}
		none := busy == nil && w.stored == ""
		switch {
		case plain != nil && int(w.priority) == plain.Priority && (none || !at.before(w.rotation.plain) && at.seq >= plain.seq):
			return
		case none && w.priority == math.MinInt32:
			w.leave()
		case none:
			w.enter(w.priority - 1)
		case busy != nil:
			w.serveBusy(busy)
		default:
			w.serveStored()
		}
	}
}

// servedPlain sends the jobs with no group to the back, where there are groups beside them.
func (w *groupWalk) servedPlain(r *record) {
	if w.rotation != nil && int(w.priority) == r.Priority {
		w.rotation.plain = w.store.claims.nextTurn(w.store.head.seq)
	}
}

func (w *groupWalk) serveBusy(g *busyGroup) {
	if w.serve(g.name) || w.full() {
		return
	}
	if w.rotation.setAside(g); w.request.Overdue[g.name] > 0 { // Nothing tells the store when those end.
		w.overdue = append(w.overdue, g)
	}
}

func (w *groupWalk) serveStored() {
	if w.serve(w.stored) {
		w.rotation.busy[w.stored].stored = w.storedAt
		w.skipNextTime(w.storedAt)
	} else {
		w.passed = true
	}
	w.findStored(w.cursor.Next())
}

// serve claims a group's next job, if it may have one.
func (w *groupWalk) serve(group string) bool {
	if w.atLimit(group) {
		return false
	}
	b, q := w.store, queue{w.request.Service, w.priority, group}
	from := appendGroupKey(nil, q, b.claims.cursors[q].through+1)
	prefix, cursor := from[:len(from)-8], w.view.cursor(groupsTable)
	for key, value := cursor.Seek(from); bytes.HasPrefix(key, prefix) && !w.full(); key, value = cursor.Next() {
		id, sound := decodeEntry(groupsTable, key, value)
		switch seq := (&decoder{rest: key[len(prefix):]}).fixed(8); {
		case !sound:
			w.damage = errInconsistent
		case !b.claimable(id, seq):
			return false
		case b.claims.byID[id] != nil:
			b.claims.passOver(q, seq)
		case w.take(w.view.queuedRecord(groupsTable, key, value)):
			return true
		}
	}
	return false
}
