package postgres

import (
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

// row is a job as titanic.jobs has it. A statement fills only the fields that it lists.
type row struct {
	store.Job
	requestSize, replySize int64
	holdsKey               bool
	owner                  uuid.UUID // the server that runs it, or did until it went away
	startedBefore          time.Time
	history                string // as frames
	progressAt             time.Time
	checkpoint, progress   string
	meta                   string
	links                  links
	accepted               int64

	// These are what a transaction has still to write.
	request  [][]byte
	reply    [][]byte
	replied  bool // it has become Done
	move     storage.Move
	toBack   bool
	sequence int  // orders the jobs that go to the back
	merged   bool // it has taken a body
	amended  bool // its links or its request have changed
	replaced bool // request replaces the stored one, and is not appended to it
}

// links says which other tables name a job. The bits are stored, and never cleared.
type links uint8

const (
	hasChildren links = 1 << iota
	givesInputs       // a child takes its reply
	hasAliases
	sharesKeys // it is in titanic.key_holders
)

// hasRelatives reports whether other jobs can block this one.
func (r *row) hasRelatives() bool { return r.Parents > 0 || storage.TakesTurns(&r.Job) }

// usesFlowFields reports whether a new job needs more than the columns that all do.
func (r *row) usesFlowFields() bool {
	return r.hasRelatives() || r.links != 0 || r.Group != "" || r.Gather || r.Inputs || r.When != 0 || r.MaxSize != 0 || !r.Meta.IsZero()
}

// eachJob returns a reader of a result that has these fields and then more.
// The row that it gives to do is used again for the next.
func (fs fields) eachJob(do func(*row), more ...any) func(pgx.Rows) error {
	r, targets := new(row), make([]any, len(fs), len(fs)+len(more))
	for i := range fs {
		targets[i] = fs[i].target(r)
	}
	return eachRow(func() {
		r.Size = r.requestSize + r.replySize
		if r.Meta = (wire.Meta{}); r.meta != "" {
			r.Meta, _ = wire.ParseMeta(r.meta) // no rule depends on it
		}
		do(r)
	}, append(targets, more...)...)
}

// eachRow returns a reader of a result that scans each row into targets and then calls do.
func eachRow(do func(), targets ...any) func(pgx.Rows) error {
	return func(rows pgx.Rows) error {
		_, err := pgx.ForEachRow(rows, targets, func() error {
			do()
			return nil
		})
		return err
	}
}

func collectIDs(into map[uuid.UUID]bool) func(pgx.Rows) error {
	var id [16]byte
	return eachRow(func() { into[id] = true }, &id)
}

func rowIDs(rows []*row) []pgtype.UUID {
	return column(rows, func(r **row) pgtype.UUID { return pgID((*r).ID) })
}

func newRow(record *store.Record) *row {
	r := &row{
		Job: record.Job, request: record.Request, reply: record.Reply, replied: record.Job.State == store.Done,
		requestSize: mdp.Size(record.Request), replySize: mdp.Size(record.Reply), checkpoint: record.Checkpoint,
	}
	r.setPastAttempts(record.History)
	return r
}

// pastAttempts returns none if the history is damaged, as no rule depends on it.
func (r *row) pastAttempts() []storage.PastAttempt {
	frames, _ := decodeFrames(r.ID, []byte(r.history))
	history, _ := storage.ParseHistory(frames)
	return history
}

func (r *row) setPastAttempts(history []storage.PastAttempt) {
	if len(history) > 0 {
		r.history = string(encodeFrames(r.ID, storage.HistoryFrames(history)))
	}
}

// insert queues the storing of new jobs, which take their places in order.
func (tx *transaction) insert(rows []*row) {
	if len(rows) == 0 {
		return
	}
	if slices.ContainsFunc(rows, (*row).usesFlowFields) {
		insertFlows.queue(tx, rows)
	} else {
		insertPlain.queue(tx, rows)
	}
	tx.batch.Queue(`INSERT INTO titanic.requests SELECT * FROM unnest($1::uuid[], $2::bytea[])`,
		rowIDs(rows), column(rows, func(r **row) []byte { return encodeFrames((*r).ID, (*r).request) }))
	tx.stored(rows)
}

// stored follows the writing of jobs with their events, their new replies and their groups' turns.
func (tx *transaction) stored(rows []*row) {
	var done []pgtype.UUID
	var replies [][]byte
	for _, r := range rows {
		if tx.addEvent(&r.Job); r.replied {
			done, replies = append(done, pgID(r.ID)), append(replies, encodeFrames(r.ID, r.reply))
		}
		if due := storage.DueAt(&r.Job); !due.IsZero() {
			tx.nextDue = min(tx.nextDue, due.Sub(tx.now))
		}
	}
	tx.giveTurns(rows)
	if len(done) > 0 {
		tx.batch.Queue(`INSERT INTO titanic.replies SELECT * FROM unnest($1::uuid[], $2::bytea[])`, done, replies)
	}
}
