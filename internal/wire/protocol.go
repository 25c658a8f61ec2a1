// Package wire holds the messages of the Titanic Service Protocol (9/TSP) and of
// Titanic's extensions to it. It and the packages below it do no I/O and need
// no cgo. Package tsp gives applications these names as aliases.
package wire

import (
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/mdp"
)

// The services. The first three are 9/TSP's; the others are extensions.
const (
	ServiceRequest = "titanic.request"
	ServiceReply   = "titanic.reply"
	ServiceClose   = "titanic.close"
	ServiceSubmit  = "titanic.submit"
	ServiceBatch   = "titanic.batch"
	ServiceWait    = "titanic.wait"
	ServiceStatus  = "titanic.status"
	ServiceWork    = "titanic.work"
	ServiceCancel  = "titanic.cancel"
	ServiceFlow    = "titanic.flow"

	// ServicePrefix starts every name that is kept for Titanic.
	ServicePrefix = "titanic."
)

// The status frames.
const (
	StatusOK      = "200"
	StatusPending = "300"
	StatusUnknown = "400"
	StatusError   = "500"
)

// The protocol's fixed limits.
const (
	MaxFrames = 65536       // in one job
	MaxBatch  = 10000       // jobs in one batch or flow
	MaxWait   = time.Minute // for one titanic.wait
)

// Code says why a request was refused.
type Code string

// The codes.
const (
	CodeInvalid  Code = "invalid"
	CodeTooLarge Code = "too-large"
	CodeFailed   Code = "failed"
	CodeFull     Code = "full"
	CodeStorage  Code = "storage"
)

// Error is a server's refusal, or with CodeFailed a job's failure.
type Error struct {
	Code Code
	Text string // for a person; with CodeFailed, the job's reason
}

// Error returns the code and the text.
func (e *Error) Error() string { return string(e.Code) + ": " + e.Text }

func invalid(format string, args ...any) *Error {
	return &Error{Code: CodeInvalid, Text: fmt.Sprintf(format, args...)}
}

func tooLarge(format string, args ...any) *Error {
	return &Error{Code: CodeTooLarge, Text: fmt.Sprintf(format, args...)}
}

// within says where in a message a refusal's cause lies.
func (e *Error) within(format string, args ...any) *Error {
	return &Error{Code: e.Code, Text: fmt.Sprintf(format, args...) + ": " + e.Text}
}

// Temporary reports whether the same request may succeed later.
func (e *Error) Temporary() bool { return e.Code == CodeFull || e.Code == CodeStorage }

// Frames is the refusal as a server sends it.
func (e *Error) Frames() [][]byte {
	status := StatusUnknown
	if e.Temporary() {
		status = StatusError
	}
	return [][]byte{[]byte(status), []byte(e.Code), []byte(e.Text)}
}

// ID is a job's UUID.
type ID [16]byte

// ParseID reads 32 hexadecimal digits in either case, with or without the
// usual four dashes.
func ParseID(text string) (ID, error) {
	if len(text) == 32 || len(text) == 36 {
		if id, err := uuid.Parse(text); err == nil {
			return ID(id), nil
		}
	}
	return ID{}, fmt.Errorf("%.64q is not a UUID; want 32 hexadecimal digits", text)
}

// String returns 32 lower-case hexadecimal digits.
func (id ID) String() string { return hex.EncodeToString(id[:]) }

// MarshalText is String as bytes.
func (id ID) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, id[:]), nil }

// UnmarshalText is ParseID.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

// CheckService says why jobs cannot be submitted to name, or returns nil.
func CheckService(name string) error {
	if strings.HasPrefix(name, ServicePrefix) {
		return errors.New(`service names that start with "` + ServicePrefix + `" are Titanic's own; choose another`)
	}
	return mdp.CheckService(name)
}

// State is where a job is in its life.
type State string

// The states.
const (
	StateScheduled State = "scheduled"
	StatePending   State = "pending"
	StateRunning   State = "running"
	StateDone      State = "done"
	StateFailed    State = "failed"
)

// Status is what titanic.status tells of a job. Times that do not apply are zero.
type Status struct {
	ID        ID     `json:"uuid"`
	Service   string `json:"service"`
	State     State  `json:"state"`
	Attempts  int    `json:"attempts"`
	LastError string `json:"last_error"`

	Priority    int `json:"priority"`
	MaxAttempts int `json:"max_attempts,omitzero"`

	CreatedAt  time.Time `json:"created_at"`
	RunAt      time.Time `json:"run_at,omitzero"`     // when it became, or becomes, pending
	StartedAt  time.Time `json:"started_at,omitzero"` // of the latest attempt
	FinishedAt time.Time `json:"finished_at,omitzero"`
	ExpiresAt  time.Time `json:"expires_at,omitzero"`

	Group    string `json:"group,omitzero"`
	Ordered  bool   `json:"ordered,omitzero"`
	Coalesce string `json:"coalesce,omitzero"`
	Gather   bool   `json:"gather,omitzero"`
	Meta     Meta   `json:"meta,omitzero"`
	When     When   `json:"when,omitzero"` // if it has Parents
	Inputs   bool   `json:"inputs,omitzero"`

	Parents int  `json:"parents,omitzero"` // the different jobs in its After
	Awaited int  `json:"awaited,omitzero"` // those of them that still hold it back
	Blocked bool `json:"blocked,omitzero"` // it is scheduled because it waits for another job
	// WaitingFor is up to 100 of the awaited. BlockedBy is one of them, or else the
	// job ahead of it in its ordered group or under its coalesce name. Listings and
	// the feed leave both out.
	WaitingFor IDList `json:"waiting_for,omitzero"`
	BlockedBy  ID     `json:"blocked_by,omitzero"`
	// NoWorker says that the job is pending, and the server that answered knows its
	// service to have no worker. Listings and the feed leave it out too.
	NoWorker bool `json:"no_worker,omitzero"`
}
