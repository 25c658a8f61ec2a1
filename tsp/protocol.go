// Package tsp is the client of Titanic, and the messages of the Titanic Service
// Protocol (9/TSP) and of Titanic's extensions to it.
package tsp

import "github.com/titanic/titanic/internal/wire"

// The services. The first three are 9/TSP's; the others are extensions.
const (
	ServiceRequest = wire.ServiceRequest
	ServiceReply   = wire.ServiceReply
	ServiceClose   = wire.ServiceClose
	ServiceSubmit  = wire.ServiceSubmit
	ServiceBatch   = wire.ServiceBatch
	ServiceWait    = wire.ServiceWait
	ServiceStatus  = wire.ServiceStatus
	ServiceCancel  = wire.ServiceCancel
	ServiceWork    = wire.ServiceWork

	// ServicePrefix starts every name that is kept for Titanic.
	ServicePrefix = wire.ServicePrefix
)

// The status frames.
const (
	StatusOK      = wire.StatusOK
	StatusPending = wire.StatusPending
	StatusUnknown = wire.StatusUnknown
	StatusError   = wire.StatusError
)

// The protocol's fixed limits.
const (
	MaxFrames = wire.MaxFrames // in one job
	MaxBatch  = wire.MaxBatch  // jobs in one batch
	MaxWait   = wire.MaxWait   // for one titanic.wait
)

// The codes of an [Error].
const (
	CodeInvalid  = wire.CodeInvalid
	CodeTooLarge = wire.CodeTooLarge
	CodeFailed   = wire.CodeFailed
	CodeFull     = wire.CodeFull
	CodeStorage  = wire.CodeStorage
)

// The states of a job.
const (
	StateScheduled = wire.StateScheduled
	StatePending   = wire.StatePending
	StateRunning   = wire.StateRunning
	StateDone      = wire.StateDone
	StateFailed    = wire.StateFailed
)

type (
	// ID is a job's UUID. It prints as 32 hexadecimal digits.
	ID = wire.ID
	// Options are a job's settings, one field for each option in docs/jobs.md:
	// Key, Delay, Priority, Timeout, MaxAttempts and so on. What is left zero
	// comes from the server's settings for the service.
	Options = wire.Options
	// State is where a job is in its life.
	State = wire.State
	// Status is what titanic.status tells of a job: its State, Attempts,
	// LastError and times. Times that do not apply are zero.
	Status = wire.Status
	// Code says why a request was refused.
	Code = wire.Code
	// Error is a server's refusal, or with CodeFailed a job's failure. It has a
	// Code and a Text, and Temporary reports whether a repeat may succeed.
	Error = wire.Error
)

// ParseID reads 32 hexadecimal digits in either case, with or without the
// usual four dashes.
func ParseID(text string) (ID, error) { return wire.ParseID(text) }

// CheckService says why jobs cannot be submitted to name, or returns nil.
func CheckService(name string) error { return wire.CheckService(name) }
