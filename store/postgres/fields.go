package postgres

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/store"
)

var (
	idField           = identifier("id", func(r *row) *uuid.UUID { return &r.ID })
	historyField      = text("history", func(r *row) *string { return &r.history }).orNull()
	checkpointField   = text("checkpoint", func(r *row) *string { return &r.checkpoint }).orNull()
	progressField     = text("progress", func(r *row) *string { return &r.progress })
	holdsKeyField     = boolean("holds_key", func(r *row) *bool { return &r.holdsKey })
	requestSizeField  = number("request_size", func(r *row) *int64 { return &r.requestSize })
	frameCountField   = number("frame_count", func(r *row) *int { return &r.Frames }).orNull()
	linksField        = number("links", func(r *row) *links { return &r.links }).orNull()
	blockedRunAtField = derived("blocked_run_at", "timestamptz[]", func(r *row) pgtype.Timestamptz { return runAtIf(r, r.Blocked) })

	// fixedFields are set when a job is stored.
	fixedFields = fields{
		idField,
		text("service", func(r *row) *string { return &r.Service }),
		keyField,
		priorityField,
		number("timeout", func(r *row) *time.Duration { return &r.Timeout }),
		number("max_attempts", func(r *row) *int { return &r.MaxAttempts }),
		number("keep", func(r *row) *time.Duration { return &r.Keep }),
		boolean("envelope", func(r *row) *bool { return &r.Envelope }),
		requestSizeField,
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
		storedAs(timestamp("run_at", func(r *row) *time.Time { return &r.RunAt }).readAs(`coalesce(j.run_at, j.blocked_run_at)`),
			func(r *row) pgtype.Timestamptz { return runAtIf(r, !r.Blocked) }),
		timestamp("started_at", func(r *row) *time.Time { return &r.StartedAt }),
		timestamp("finished_at", func(r *row) *time.Time { return &r.FinishedAt }),
		timestamp("expires_at", func(r *row) *time.Time { return &r.ExpiresAt }),
		number("recoveries", func(r *row) *int { return &r.Recoveries }).orNull(),
		number("cause", func(r *row) *storage.Cause { return &r.Cause }).orNull(),
		number("token", func(r *row) *uint64 { return &r.Token }).orNull(),
		number("lease", func(r *row) *time.Duration { return &r.Lease }).orNull(),
		text("worker", func(r *row) *string { return &r.Worker }).orNull(),
	}

	// The flow fields are left out of the statements that write only plain jobs.
	fixedFlowFields = fields{
		text("group_name", func(r *row) *string { return &r.Group }).orNull(),
		boolean("ordered", func(r *row) *bool { return &r.Ordered }).orNull(),
		text("coalesce_name", func(r *row) *string { return &r.Coalesce }).orNull(),
		boolean("gather", func(r *row) *bool { return &r.Gather }).orNull(),
		frameCountField,
		storedAs(text("meta", func(r *row) *string { return &r.meta }), func(r *row) []byte { return []byte(r.Meta.String()) }),
		number("run_when", func(r *row) *storage.When { return &r.When }).orNull(),
		boolean("inputs", func(r *row) *bool { return &r.Inputs }).orNull(),
		number("max_size", func(r *row) *int64 { return &r.MaxSize }).orNull(),
		number("parents", func(r *row) *int { return &r.Parents }).orNull(),
		linksField,
	}
	changingFlowFields = fields{
		boolean("blocked", func(r *row) *bool { return &r.Blocked }).orNull(),
		number("awaited", func(r *row) *int { return &r.Awaited }).orNull(),
		number("failed_parents", func(r *row) *int { return &r.FailedParents }).orNull(),
		identifier("failed_parent", func(r *row) *uuid.UUID { return &r.FailedParent }).orNull(),
	}
	indexedFlowFields = fields{
		derived("group_id", "uuid[]", func(r *row) pgtype.UUID { return optionalID(storedGroupID(&r.Job)) }),
		derived("order_id", "uuid[]", func(r *row) pgtype.UUID { return optionalID(orderID(&r.Job)) }),
		derived("coalesce_id", "uuid[]", func(r *row) pgtype.UUID { return optionalID(coalesceID(r.Service, r.Coalesce)) }),
		derived("meta_pairs", "text[]", metaPairs).writeAs(`g.meta_pairs::bigint[]`),
		blockedRunAtField,
	}

	jobFields  = slices.Concat(fixedFields, changingFields, fixedFlowFields, changingFlowFields)
	jobColumns = jobFields.reads()

	insertPlain = newInsert(slices.Concat(fixedFields, changingFields))
	insertFlows = newInsert(slices.Concat(jobFields, indexedFlowFields))
)

func runAtIf(r *row, wanted bool) pgtype.Timestamptz {
	if !wanted {
		return pgtype.Timestamptz{}
	}
	return pgTime(r.RunAt)
}

func newInsert(fs fields) rowsSQL {
	fs = slices.Concat(fs, fields{holdsKeyField, historyField, checkpointField})
	return rowsSQL{fs, `
		INSERT INTO titanic.jobs (place, accepted, ` + fs.names() + `)
		SELECT place, place, ` + fs.writes() + ` FROM (SELECT nextval('titanic.places') AS place, * FROM ` + fs.unnest() + `) g`}
}

// metaPair is what stands for one name and value in the column meta_pairs.
func metaPair(name, value string) int64 {
	id := nameID('M', name, value)
	return int64(binary.BigEndian.Uint64(id[:]))
}

func metaPairs(r *row) pgtype.Text {
	if r.Meta.IsZero() {
		return pgtype.Text{}
	}
	var hashes []string
	for name, value := range r.Meta.All() {
		hashes = append(hashes, strconv.FormatInt(metaPair(name, value), 10))
	}
	return pgtype.Text{String: "{" + strings.Join(hashes, ",") + "}", Valid: true}
}

// nameID hashes a kind of thing and its two names.
func nameID(kind byte, scope, name string) uuid.UUID {
	hash := sha256.Sum256(append(appendField([]byte{kind}, scope), name...))
	return uuid.UUID(hash[:idSize])
}
