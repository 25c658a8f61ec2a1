package store

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
)

// This file is the data format, which docs/storage.md describes. Files in it
// exist, so a change needs a new formatVersion and a way to read the old one.
const (
	formatVersion = 2
	fileName      = "titanic.db"
	pageSize      = 4096
)

// table is a bucket of the file. Its number is part of each checksum in it.
// On disk, queuesTable is named "lines" and totalsTable "tallies".
type table uint8

const (
	headerTable   table = iota // formatKey and headKey
	jobsTable                  // ID: record
	requestsTable              // ID: frames
	repliesTable               // ID: frames
	queuesTable                // queueKey: ID. Derived from the jobs.
	timersTable                // due time and sequence number: ID. Derived.
	totalsTable                // service: totals. Derived.
	keysTable                  // service and key: keyRecord
	batchesTable               // first ID of a batch with a key: frames holding all its IDs
	pausesTable                // service: nothing
	ticksTable                 // periodic job: time

	claimsTable        // ID: claimRecord
	historiesTable     // ID: frames, see storage.HistoryFrames
	checkpointsTable   // ID: one frame
	valuesTable        // name: the server's own state
	groupsTable        // service, priority, group and sequence number: ID, or at turnSlot the queue's turn. Derived.
	turnsTable         // service, priority and turn: group. Derived.
	seriesTable        // series and rank: ID. Derived.
	labelsTable        // group or meta, and ID: ID. Derived.
	parentsTable       // ID: frames holding the IDs that it comes after
	edgesTable         // edge: storage.End
	tasksTable         // kind, service and ID: task
	gatheredTable      // ID and part: frames that follow the request
	mergedKeysTable    // ID and a key's sequence number: its key in keysTable
	serviceTimersTable // service, then as timersTable. Derived, but a job that format 1 wrote has no entry until it changes.
	tableCount

	format1Tables = claimsTable // how many tables format 1 has
)

var tableNames = [tableCount][]byte{
	[]byte("titanic"), []byte("jobs"), []byte("requests"), []byte("replies"), []byte("lines"), []byte("timers"),
	[]byte("tallies"), []byte("keys"), []byte("batches"), []byte("pauses"), []byte("ticks"),
	[]byte("claims"), []byte("histories"), []byte("checkpoints"), []byte("values"), []byte("groups"), []byte("turns"),
	[]byte("series"), []byte("labels"), []byte("parents"), []byte("edges"), []byte("tasks"), []byte("gathered"), []byte("merged"),
	[]byte("service-timers"),
}

func (t table) String() string { return string(tableNames[t]) }

var (
	formatKey = []byte("format") // formatVersion as a uvarint, in every version
	headKey   = []byte("head")
)

// nameKey is the key for a name. The length in front keeps it from being empty
// or the prefix of another.
func nameKey(name string) []byte { return appendText(nil, name) }

func decodeNameKey(key []byte) (string, bool) {
	d := decoder{rest: key}
	return d.text(), d.done()
}

// head is what the file says of itself as a whole.
type head struct {
	seq      uint64 // the last sequence number given out
	fileSize int64  // a shorter file has been truncated
}

func (h head) append(to []byte) []byte {
	return binary.AppendVarint(binary.AppendUvarint(to, h.seq), h.fileSize)
}

func decodeHead(payload []byte) (head, bool) {
	d := decoder{rest: payload}
	return head{seq: d.uvarint(), fileSize: d.varint()}, d.done()
}

// storedStates are the states in the file, by their code. Running is not among
// them: a claim changes no record and no index. Pending comes
// last so that a service's submits append to its queues.
var storedStates = []State{Done, Failed, Scheduled, Pending, groupedCode: Pending}

// groupedCode sets a group's pending jobs apart in queuesTable, where they are only
// listed. They are claimed through groupsTable.
const groupedCode = 4

func stateCode(state State) byte { return byte(slices.Index(storedStates, state)) }

func (d *decoder) state() State {
	code := d.fixed(1)
	if code >= uint64(len(storedStates)) {
		d.fail()
		return ""
	}
	return storedStates[code]
}

// record is a stored job.
type record struct {
	Job
	seq    uint64 // orders the queues; given anew at most changes of state
	keySeq uint64 // that of the keyRecord which counts this job, or zero

	hasHistory, hasCheckpoint bool // so that other jobs need no look at those tables

	accepted uint64 // its rank in its series
	parts    int    // in gatheredTable
	inFlow   bool   // whether its key is a flow's

	claim *claim // not stored: a copy of the running claim, where the reader has looked for one
}

// current returns the job with its claim.
func (r *record) current() Job {
	if r.claim != nil {
		return storage.Claimed(r.Job, &r.claim.Attempt)
	}
	return r.Job
}

// extras visits the fields that format 2 adds to a record. Their order is stored.
func (r *record) extras(f *fields) {
	f.text(&r.Worker)
	f.flag(&r.hasHistory)
	f.flag(&r.hasCheckpoint)
	number(f, &r.TimeLimit)
	number(f, &r.Recoveries)
	number(f, &r.Cause)

	f.text(&r.Group)
	f.flag(&r.Ordered)
	f.text(&r.Coalesce)
	f.flag(&r.Gather)
	number(f, &r.Frames)
	number(f, &r.parts)
	number(f, &r.accepted)
	f.meta(&r.Meta)
	f.flag(&r.inFlow)
	number(f, &r.When)
	f.flag(&r.Inputs)
	number(f, &r.MaxSize)
	f.flag(&r.Blocked)
	number(f, &r.Parents)
	number(f, &r.Awaited)
	number(f, &r.FailedParents)
	f.id(&r.FailedParent)
}

// append gives the times that are set later their full width from the start.
// A record that grew would split its page.
func (r *record) append(to []byte) []byte {
	to = append(to, stateCode(r.State))
	for _, t := range [...]time.Time{r.CreatedAt, r.RunAt, r.StartedAt, r.FinishedAt} {
		to = appendTime(to, t)
	}
	var envelope int64
	if r.Envelope {
		envelope = 1
	}
	for _, n := range [...]int64{
		storage.ToMicros(r.ExpiresAt), int64(r.Priority), int64(r.Timeout), int64(r.MaxAttempts), int64(r.Keep),
		envelope, int64(r.Attempts), int64(r.Timeouts), r.Size,
	} {
		to = binary.AppendVarint(to, n)
	}
	to = binary.AppendUvarint(binary.AppendUvarint(to, r.seq), r.keySeq)
	f := fields{to: appendText(appendText(appendText(to, r.Service), r.Key), r.LastError)}
	r.extras(&f)
	return f.to
}

func decodeRecord(key, payload []byte) (r record, ok bool) {
	d := decoder{rest: payload}
	r.State = d.state()
	r.CreatedAt, r.RunAt, r.StartedAt, r.FinishedAt = d.time(), d.time(), d.time(), d.time()
	r.ExpiresAt, r.Priority, r.Timeout = storage.FromMicros(d.varint()), int(d.varint()), time.Duration(d.varint())
	r.MaxAttempts, r.Keep, r.Envelope = int(d.varint()), time.Duration(d.varint()), d.varint() != 0
	r.Attempts, r.Timeouts, r.Size = int(d.varint()), int(d.varint()), d.varint()
	r.seq, r.keySeq = d.uvarint(), d.uvarint()
	r.Service, r.Key, r.LastError = d.text(), d.text(), d.text()
	if len(d.rest) > 0 {
		f := readFields(d)
		r.extras(&f)
		d = f.rest()
	}
	copy(r.ID[:], key)
	return r, d.done() && len(key) == len(r.ID)
}

// claimRecord is a claim that counts after a crash.
type claimRecord struct {
	storage.Attempt
	seq uint64 // its job's
}

func (c claimRecord) append(to []byte) []byte {
	to = binary.BigEndian.AppendUint64(binary.AppendUvarint(to, c.seq), c.Token)
	for _, n := range [...]int64{int64(c.Number), int64(c.Lease), storage.ToMicros(c.StartedAt), storage.ToMicros(c.StartedBefore)} {
		to = binary.AppendVarint(to, n)
	}
	return appendText(to, c.Worker)
}

func decodeClaimRecord(payload []byte) (c claimRecord, ok bool) {
	d := decoder{rest: payload}
	c.seq, c.Token, c.Number, c.Lease = d.uvarint(), d.fixed(8), int(d.varint()), time.Duration(d.varint())
	c.StartedAt, c.StartedBefore, c.Worker = storage.FromMicros(d.varint()), storage.FromMicros(d.varint()), d.text()
	return c, d.done()
}

const signBit = 1 << 63 // flipped, so that times before 1970 sort first

func appendTimerKey(to []byte, due time.Time, seq uint64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(to, uint64(storage.ToMicros(due))^signBit), seq)
}

func decodeTimerKey(key []byte) (due time.Time, seq uint64, ok bool) {
	d := decoder{rest: key}
	return storage.FromMicros(int64(d.fixed(8) ^ signBit)), d.fixed(8), d.done()
}

// queueKey is where a job is in queuesTable. Its keys sort by service, state,
// falling priority and rising sequence number.
type queueKey struct {
	service  string
	state    State
	priority int32  // zero unless pending
	group    string // likewise; the key says only whether there is one
	seq      uint64
}

func (r *record) queueKey() queueKey {
	p := queueKey{service: r.Service, state: r.State, seq: r.seq}
	if r.State == Pending {
		p.priority, p.group = int32(r.Priority), r.Group
	}
	return p
}

const (
	priorityMask = 1<<31 - 1 // makes higher priorities sort first
	rankSize     = 4 + 8     // the priority and the sequence number, which end a queueKey
)

// queuePrefix starts the keys of a service's jobs in one state.
func queuePrefix(to []byte, service string, state State) []byte {
	return append(appendText(to, service), stateCode(state))
}

func (p queueKey) append(to []byte) []byte {
	if to = queuePrefix(to, p.service, p.state); p.group != "" {
		to[len(to)-1] = groupedCode
	}
	return binary.BigEndian.AppendUint64(appendPriority(to, p.priority), p.seq)
}

func decodeQueueKey(key []byte) (queueKey, bool) {
	d := decoder{rest: key}
	p := queueKey{service: d.text(), state: d.state()}
	p.priority, p.seq = d.rank()
	return p, d.done()
}

func (d *decoder) priority() int32 { return int32(uint32(d.fixed(4)) ^ priorityMask) }

func (d *decoder) rank() (priority int32, seq uint64) { return d.priority(), d.fixed(8) }

// decodeEntry returns the job that an entry of an index names.
func decodeEntry(in table, key, value []byte) (id uuid.UUID, ok bool) {
	payload, ok := unseal(in, key, value)
	copy(id[:], payload)
	return id, ok && len(payload) == len(id)
}

// totals sums up a service's stored jobs. Its Pending includes those claimed.
type totals struct {
	Counts
	bytes int64
}

// count adds a job, or with sign -1 takes it away.
func (t *totals) count(r *record, sign int64) {
	t.bytes += sign * r.Size
	switch r.State {
	case Scheduled:
		t.Scheduled += sign
	case Done:
		t.Done += sign
	case Failed:
		t.Failed += sign
	default:
		t.Pending += sign
	}
}

func (t *totals) append(to []byte) []byte {
	for _, n := range [...]int64{t.Scheduled, t.Pending, t.Done, t.Failed, t.bytes} {
		to = binary.AppendVarint(to, n)
	}
	return to
}

func decodeTotals(payload []byte) (t totals, ok bool) {
	d := decoder{rest: payload}
	t.Scheduled, t.Pending, t.Done, t.Failed, t.bytes = d.varint(), d.varint(), d.varint(), d.varint(), d.varint()
	return t, d.done()
}

// keyRecord stands for a submission with a key. Its size is fixed, so closing
// one job of a large batch costs no more than closing any other.
type keyRecord struct {
	digest [32]byte
	first  uuid.UUID
	seq    uint64 // tells it from an earlier use of the same key
	jobs   uint64 // if over 1, the IDs are in batchesTable, under first
	open   uint64 // how many of them still exist
}

func appendKeyKey(to []byte, service, key string) []byte {
	return append(appendText(to, service), key...)
}

func (k *keyRecord) append(to []byte) []byte {
	to = append(append(to, k.digest[:]...), k.first[:]...)
	return binary.AppendUvarint(binary.AppendUvarint(binary.AppendUvarint(to, k.seq), k.jobs), k.open)
}

func decodeKeyRecord(payload []byte) (k keyRecord, ok bool) {
	d := decoder{rest: payload}
	copy(k.digest[:], d.bytes(uint64(len(k.digest))))
	copy(k.first[:], d.bytes(uint64(len(k.first))))
	k.seq, k.jobs, k.open = d.uvarint(), d.uvarint(), d.uvarint()
	return k, d.done()
}

func decodeTick(payload []byte) (time.Time, bool) {
	d := decoder{rest: payload}
	return d.time(), d.done()
}
