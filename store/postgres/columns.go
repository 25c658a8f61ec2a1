package postgres

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5/pgtype"
)

// field ties a column of titanic.jobs to its place in a row.
type field struct {
	name    string
	sqlType string
	read    string           // the expression that reads it from a table called j
	write   string           // the expression that gives its value from a table called g
	target  func(*row) any   // what to scan it into
	array   func([]*row) any // its values, as a statement's argument
	isZero  func(*row) bool  // NULL reads as zero
	sparse  bool             // it may be NULL, and is not sent if it is zero in all rows
}

func newField[T comparable, V, S any](name, sqlType string, at func(*row) *T, encode func(T) V, scanner func(*T) S) field {
	var zero T
	return field{
		name: name, sqlType: sqlType, read: "j." + name, write: "g." + name,
		target: func(r *row) any { return scanner(at(r)) },
		array:  func(rows []*row) any { return column(rows, func(r **row) V { return encode(*at(*r)) }) },
		isZero: func(r *row) bool { return *at(r) == zero },
	}
}

func (f field) orNull() field {
	f.sparse = true
	return f
}

func (f field) readAs(expression string) field {
	f.read = expression
	return f
}

func (f field) writeAs(expression string) field {
	f.write = expression
	return f
}

// storedAs has a field written as another value than the one that it reads.
func storedAs[V any](f field, value func(*row) V) field {
	f.array = func(rows []*row) any { return column(rows, func(r **row) V { return value(*r) }) }
	return f
}

// derived is a column that is written and never read. Its zero value must be sent as NULL.
func derived[V comparable](name, sqlType string, value func(*row) V) field {
	var zero V
	f := field{name: name, sqlType: sqlType, write: "g." + name, sparse: true, isZero: func(r *row) bool { return value(r) == zero }}
	return storedAs(f, value)
}

type integer interface {
	~int | ~int64 | ~uint64 | ~uint8
}

func number[T integer](name string, at func(*row) *T) field {
	return newField(name, "bigint[]", at, func(n T) int64 { return int64(n) }, func(to *T) numberTarget[T] { return numberTarget[T]{to} })
}

func text[T ~string](name string, at func(*row) *T) field {
	return newField(name, "bytea[]", at, func(s T) []byte { return []byte(s) }, func(to *T) textTarget[T] { return textTarget[T]{to} })
}

func enum[T ~string](name, sqlType string, at func(*row) *T) field {
	return newField(name, "text[]::"+sqlType+"[]", at, func(s T) string { return string(s) }, func(to *T) textTarget[T] { return textTarget[T]{to} }).
		readAs("j." + name + "::text")
}

func boolean(name string, at func(*row) *bool) field {
	return newField(name, "boolean[]", at, func(b bool) bool { return b }, func(to *bool) boolTarget { return boolTarget{to} })
}

func timestamp(name string, at func(*row) *time.Time) field {
	return newField(name, "timestamptz[]", at, pgTime, func(to *time.Time) timeTarget { return timeTarget{to} }).orNull()
}

func identifier(name string, at func(*row) *uuid.UUID) field {
	return newField(name, "uuid[]", at, pgID, func(to *uuid.UUID) idTarget { return idTarget{to} })
}

// The targets scan NULL as zero.
type (
	numberTarget[T integer] struct{ to *T }
	textTarget[T ~string]   struct{ to *T }
	boolTarget              struct{ to *bool }
	timeTarget              struct{ to *time.Time }
	idTarget                struct{ to *uuid.UUID }
)

func (t numberTarget[T]) ScanInt64(v pgtype.Int8) error         { *t.to = T(v.Int64); return nil }
func (t textTarget[T]) ScanBytes(v []byte) error                { *t.to = T(v); return nil }
func (t boolTarget) ScanBool(v pgtype.Bool) error               { *t.to = v.Bool; return nil }
func (t timeTarget) ScanTimestamptz(v pgtype.Timestamptz) error { *t.to = v.Time; return nil }
func (t idTarget) ScanUUID(v pgtype.UUID) error                 { *t.to = v.Bytes; return nil }

// fields are the columns that one statement reads or writes.
type fields []field

func (fs fields) join(item func(i int, f *field) string) string {
	items := make([]string, len(fs))
	for i := range fs {
		items[i] = item(i, &fs[i])
	}
	return strings.Join(items, ", ")
}

func (fs fields) names() string { return fs.join(func(_ int, f *field) string { return f.name }) }
func (fs fields) reads() string { return fs.join(func(_ int, f *field) string { return f.read }) }

func (fs fields) writes() string { return fs.join(func(_ int, f *field) string { return f.write }) }

func (fs fields) assignments() string {
	return fs.join(func(_ int, f *field) string { return f.name + " = " + f.write })
}

// rowsSQL is a statement whose arguments are some fields of rows.
type rowsSQL struct {
	fields fields
	sql    string
}

func (q rowsSQL) queue(tx *transaction, rows []*row) {
	tx.batch.Queue(q.sql, q.fields.arguments(rows)...)
}

// unnest is a table, called g, of a statement's arguments. It pads with NULL an array that is not sent.
func (fs fields) unnest() string {
	arrays := fs.join(func(i int, f *field) string { return "$" + strconv.Itoa(i+1) + "::" + f.sqlType })
	return "unnest(" + arrays + ") AS g (" + fs.names() + ")"
}

// arguments are those of unnest.
func (fs fields) arguments(rows []*row) []any {
	arrays := make([]any, len(fs))
	for i := range fs {
		if f := &fs[i]; !f.sparse || slices.ContainsFunc(rows, func(r *row) bool { return !f.isZero(r) }) {
			arrays[i] = f.array(rows)
		}
	}
	return arrays
}

func pgID(id uuid.UUID) pgtype.UUID { return pgtype.UUID{Bytes: id, Valid: true} }

func pgIDs(ids ...uuid.UUID) []pgtype.UUID {
	return column(ids, func(id *uuid.UUID) pgtype.UUID { return pgID(*id) })
}

// optionalID makes the zero ID NULL.
func optionalID(id uuid.UUID) pgtype.UUID { return pgtype.UUID{Bytes: id, Valid: id != uuid.Nil} }

// pgTime makes the zero time NULL.
func pgTime(at time.Time) pgtype.Timestamptz {
	return pgtype.Timestamptz{Time: at, Valid: !at.IsZero()}
}

// column makes one of the arrays that a statement unnests.
func column[T, V any](items []T, value func(*T) V) []V {
	values := make([]V, len(items))
	for i := range items {
		values[i] = value(&items[i])
	}
	return values
}
