package store

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"slices"
)

// The pending jobs of a group and priority are a queue of their own in groupsTable.
// turnsTable orders those queues by when each last had a job claimed, or got its
// first. Claims write nothing, so a rotation holds the newer turns of the groups
// that have claims, and they are stored when a claim ends. Jobs with no group are
// in neither table, and their turn is only in memory.

// turn is a moment: the sequence number of the time, and then a count of claims.
type turn struct{ seq, claims uint64 }

func (t turn) compare(u turn) int {
	return cmp.Or(cmp.Compare(t.seq, u.seq), cmp.Compare(t.claims, u.claims))
}

func (t turn) before(u turn) bool { return t.compare(u) < 0 }

func (t turn) append(to []byte) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(to, t.seq), t.claims)
}

func decodeTurn(payload []byte) (turn, bool) {
	d := decoder{rest: payload}
	return turn{d.fixed(8), d.fixed(8)}, d.done()
}

// turnSlot is the sequence number under which groupsTable has a queue's turn. No job has it.
const turnSlot = 0

func appendPriority(to []byte, priority int32) []byte {
	return binary.BigEndian.AppendUint32(to, uint32(priority)^priorityMask)
}

func appendGroupKey(to []byte, q queue, seq uint64) []byte {
	return binary.BigEndian.AppendUint64(appendText(appendPriority(appendText(to, q.service), q.priority), q.group), seq)
}

func decodeGroupKey(key []byte) (q queue, seq uint64, ok bool) {
	d := decoder{rest: key}
	q = queue{service: d.text(), priority: d.priority(), group: d.text()}
	return q, d.fixed(8), d.done()
}

func appendTurnKey(to []byte, service string, priority int32, at turn) []byte {
	return at.append(appendPriority(appendText(to, service), priority))
}

// openTurn reads an entry of turnsTable.
func openTurn(key, value []byte) (q queue, at turn, ok bool) {
	group, sound := unseal(turnsTable, key, value)
	d := decoder{rest: key}
	q = queue{service: d.text(), priority: d.priority(), group: string(group)}
	at, ok = decodeTurn(d.rest)
	return q, at, ok && sound
}

// storedTurn reads a queue's turn. Its error is ErrNotFound or ErrDamaged.
func (v *view) storedTurn(q queue) (turn, error) {
	v.key = appendGroupKey(v.key[:0], q, turnSlot)
	return get(v, groupsTable, v.key, decodeTurn)
}

func (v *view) hasJobs(q queue) bool {
	v.key = appendGroupKey(v.key[:0], q, turnSlot+1)
	key, _ := v.cursor(groupsTable).Seek(v.key)
	return len(key) == len(v.key) && bytes.HasPrefix(key, v.key[:len(key)-8])
}

// touchGroup has storeTurns look at a job's queue, if it is a group's.
func (t *txn) touchGroup(r *record) {
	if q := r.queueKey().queue(); q.group != "" {
		if _, touched := t.groups[q]; !touched {
			t.head.seq++ // Also keeps the turns of the next process later than those stored now.
			t.groups[q] = turn{seq: t.head.seq}
		}
	}
}

// storeTurns gives a turn to each touched queue that has jobs, and takes it from
// the others. It leaves in t.groups the turns as stored.
func (t *txn) storeTurns() error {
	for _, q := range slices.SortedFunc(maps.Keys(t.groups), func(a, b queue) int { return t.groups[a].compare(t.groups[b]) }) {
		stored, err := t.storedTurn(q)
		if err != nil && !isNotFound(err) {
			return errInconsistent
		}
		had, has := err == nil, t.hasJobs(q)
		if had {
			t.groups[q] = t.store.lastTurn(q, stored)
		}
		if had && has && t.groups[q] == stored {
			continue
		}
		if had {
			t.key = appendTurnKey(t.key[:0], q.service, q.priority, stored)
			t.delete(turnsTable, t.key)
		}
		if has {
			t.putTurn(q, t.groups[q])
		} else {
			t.key = appendGroupKey(t.key[:0], q, turnSlot)
			t.delete(groupsTable, t.key)
			delete(t.groups, q)
		}
	}
	return nil
}

func (t *txn) putTurn(q queue, at turn) {
	t.key, t.payload = appendGroupKey(t.key[:0], q, turnSlot), at.append(t.payload[:0])
	t.put(groupsTable, t.key, t.payload)
	t.key, t.payload = appendTurnKey(t.key[:0], q.service, q.priority, at), append(t.payload[:0], q.group...)
	t.put(turnsTable, t.key, t.payload)
}

// lastTurn returns the later of a queue's stored turn and the one in memory.
func (b *Bolt) lastTurn(q queue, stored turn) turn {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, g := b.claims.busyGroup(q); g != nil && stored.before(g.turn) {
		return g.turn
	}
	return stored
}
