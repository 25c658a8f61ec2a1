package postgres

import (
	"slices"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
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
	checkpoint, progress   string

	// These are what a transaction has still to write.
	request  [][]byte
	reply    [][]byte
	replied  bool // it has become Done
	move     storage.Move
	toBack   bool
	sequence int // orders the jobs that go to the back
}

var (
	idField         = identifier("id", func(r *row) *uuid.UUID { return &r.ID })
	historyField    = text("history", func(r *row) *string { return &r.history }).orNull()
	checkpointField = text("checkpoint", func(r *row) *string { return &r.checkpoint }).orNull()
	progressField   = text("progress", func(r *row) *string { return &r.progress })
	holdsKeyField   = boolean("holds_key", func(r *row) *bool { return &r.holdsKey })

	// fixedFields are set when a job is stored.
	fixedFields = fields{
		idField,
		text("service", func(r *row) *string { return &r.Service }),
		keyField(),
		number("priority", func(r *row) *int { return &r.Priority }),
		number("timeout", func(r *row) *time.Duration { return &r.Timeout }),
		number("max_attempts", func(r *row) *int { return &r.MaxAttempts }),
		number("keep", func(r *row) *time.Duration { return &r.Keep }),
		boolean("envelope", func(r *row) *bool { return &r.Envelope }),
		number("request_size", func(r *row) *int64 { return &r.requestSize }),
		timestamp("created_at", func(r *row) *time.Time { return &r.CreatedAt }),
		number("time_limit", func(r *row) *time.Duration { return &r.TimeLimit }).orNull(),
	}
	// changingFields are those of a Job that a rule can change.
	changingFields = fields{
		enum("state", "titanic.state", func(r *row) *store.State { return &r.State }),
		number("attempts", func(r *row) *int { return &r.Attempts }),
		number("timeouts", func(r *row) *int { return &r.Timeouts }),
		text("last_error", func(r *row) *string { return &r.LastError }),
		number("reply_size", func(r *row) *int64 { return &r.replySize }),
		timestamp("run_at", func(r *row) *time.Time { return &r.RunAt }),
		timestamp("started_at", func(r *row) *time.Time { return &r.StartedAt }),
		timestamp("finished_at", func(r *row) *time.Time { return &r.FinishedAt }),
		timestamp("expires_at", func(r *row) *time.Time { return &r.ExpiresAt }),
		number("recoveries", func(r *row) *int { return &r.Recoveries }).orNull(),
		number("cause", func(r *row) *storage.Cause { return &r.Cause }).orNull(),
		number("token", func(r *row) *uint64 { return &r.Token }).orNull(),
		number("lease", func(r *row) *time.Duration { return &r.Lease }).orNull(),
		text("worker", func(r *row) *string { return &r.Worker }).orNull(),
	}

	jobFields    = slices.Concat(fixedFields, changingFields)
	jobColumns   = jobFields.reads()
	insertFields = slices.Concat(jobFields, fields{holdsKeyField, historyField, checkpointField})
	insertSQL    = `INSERT INTO titanic.jobs (` + insertFields.names() + `) SELECT * FROM ` + insertFields.unnest()
)

// eachJob returns a reader of a result that has these fields and then more.
// The row that it gives to do is used again for the next.
func (fs fields) eachJob(do func(*row), more ...any) func(pgx.Rows) error {
	r, targets := new(row), make([]any, len(fs), len(fs)+len(more))
	for i := range fs {
		targets[i] = fs[i].target(r)
	}
	return eachRow(func() {
		r.Size = r.requestSize + r.replySize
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
	tx.batch.Queue(insertSQL, insertFields.arguments(rows)...)
	tx.batch.Queue(`INSERT INTO titanic.requests SELECT * FROM unnest($1::uuid[], $2::bytea[])`,
		rowIDs(rows), column(rows, func(r **row) []byte { return encodeFrames((*r).ID, (*r).request) }))
	tx.stored(rows)
}

// stored follows the writing of jobs with their events, and their new replies.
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
	if len(done) > 0 {
		tx.batch.Queue(`INSERT INTO titanic.replies SELECT * FROM unnest($1::uuid[], $2::bytea[])`, done, replies)
	}
}
