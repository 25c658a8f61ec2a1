package store

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// The indexes are the tables that map keys to IDs. They follow from the jobs' records.

// eachEntry visits the keys that a job has as it now is, but for its labels. They
// are built in scratch, and last only for the visit.
func (r *record) eachEntry(scratch *[]byte, visit func(in table, key []byte)) {
	emit := func(in table, key []byte) {
		*scratch = key
		visit(in, key)
	}
	at := r.queueKey()
	emit(queuesTable, at.append((*scratch)[:0]))
	if due := storage.DueAt(&r.Job); !due.IsZero() {
		emit(timersTable, appendTimerKey((*scratch)[:0], due, r.seq))
		emit(serviceTimersTable, appendTimerKey(appendText((*scratch)[:0], r.Service), due, r.seq))
	}
	if at.group != "" {
		emit(groupsTable, appendGroupKey((*scratch)[:0], at.queue(), r.seq))
	}
	if r.State.Final() {
		return
	}
	for _, s := range seriesOf(&r.Job) { // The job whose turn it is comes first.
		emit(seriesTable, binary.BigEndian.AppendUint64(appendFlag(s.prefix((*scratch)[:0]), r.Blocked), r.accepted))
	}
	if storage.Open(&r.Job) { // The last accepted comes first.
		emit(seriesTable, binary.BigEndian.AppendUint64(series{openJobs, r.Service, r.Coalesce}.prefix((*scratch)[:0]), ^r.accepted))
	}
}

// sameEntries reports whether a job that keeps its place keeps its keys too.
func sameEntries(before, after *Job) bool {
	return before.State == after.State && before.Blocked == after.Blocked &&
		storage.Open(before) == storage.Open(after) && storage.DueAt(before).Equal(storage.DueAt(after))
}

// Labels find jobs by what never changes: their group, and their meta. A key is a
// kind, a text and the job's ID. Texts are cut short, so the job must be compared.
const (
	groupLabel = 'g'
	metaLabel  = 'm' // a name, a zero byte and a value
	anyLabel   = 'a' // no text: the job has too many pairs for a key each

	maxMetaLabels = 16
	maxLabelText  = 48
)

func labelPrefix(kind byte, text string) []byte {
	if len(text) > maxLabelText {
		text = string(binary.BigEndian.AppendUint32([]byte(text[:maxLabelText]), crc32.Checksum([]byte(text), castagnoli)))
	}
	return appendText([]byte{kind}, text)
}

func metaLabelPrefix(name, value string) []byte { return labelPrefix(metaLabel, name+"\x00"+value) }

// labels returns a job's keys in labelsTable.
func labels(job *Job) (keys [][]byte) {
	if !job.Meta.IsZero() {
		for name, value := range job.Meta.All() {
			if len(keys) == maxMetaLabels {
				keys = [][]byte{labelPrefix(anyLabel, "")}
				break
			}
			keys = append(keys, metaLabelPrefix(name, value))
		}
	}
	if job.Group != "" {
		keys = append(keys, labelPrefix(groupLabel, job.Group))
	}
	for i := range keys {
		keys[i] = append(keys[i], job.ID[:]...)
	}
	return keys
}

// labelChange is a key to put or delete when the transaction ends.
type labelChange struct {
	key []byte
	id  uuid.UUID
	put bool
}

func (t *txn) setLabels(r *record, put bool) {
	for _, key := range labels(&r.Job) {
		t.labels = append(t.labels, labelChange{key, r.ID, put})
	}
}

// writeLabels sorts first, for the reason that refill does.
func (t *txn) writeLabels() {
	slices.SortStableFunc(t.labels, func(a, b labelChange) int { return bytes.Compare(a.key, b.key) })
	for i := range t.labels {
		if c := &t.labels[i]; c.put {
			t.put(labelsTable, c.key, c.id[:])
		} else {
			t.delete(labelsTable, c.key)
		}
	}
}

// eachKey is eachEntry with the labels.
func (r *record) eachKey(visit func(in table, key []byte)) {
	r.eachEntry(new([]byte), visit)
	for _, key := range labels(&r.Job) {
		visit(labelsTable, key)
	}
}

// recordOf reads the job that an entry of any index names, and checks that it has that key.
func (v *view) recordOf(in table, key, value []byte) (record, error) {
	id, sound := decodeEntry(in, key, value)
	r, err := v.record(id)
	var found bool
	if sound && err == nil {
		r.eachKey(func(of table, own []byte) { found = found || of == in && bytes.Equal(own, key) })
	}
	if !found {
		return record{}, errInconsistent
	}
	return r, nil
}
