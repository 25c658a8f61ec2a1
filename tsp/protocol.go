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
	ServiceFlow    = wire.ServiceFlow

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
	MaxBatch  = wire.MaxBatch  // jobs in one batch or flow
	MaxAfter  = wire.MaxAfter  // jobs that one job waits for
	MaxMeta   = wire.MaxMeta   // bytes in a job's Meta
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

// The values of [Options].When.
const (
	WhenDone  = wire.WhenDone  // the job fails if one that it waits for does not get done
	WhenEnded = wire.WhenEnded // any end will do
)

type (
	// ID is a job's UUID. It prints as 32 hexadecimal digits.
	ID = wire.ID
	// Options are a job's settings, one field for each option in docs/jobs.md:
	// Key, Delay, Priority, MaxAttempts, After, Group and so on. What is left zero
	// comes from the server's settings for the service.
	Options = wire.Options
	// When says which ends of the jobs in Options.After let a job run.
	When = wire.When
	// IDList is a list of IDs that == can compare. It has Len and IDs.
	IDList = wire.IDList
	// Meta is a job's named texts, which == can compare. It has Get, All and Map.
	Meta = wire.Meta
	// Flow is Jobs that are stored all or none, and an optional Key that makes
	// submitting them repeatable.
	Flow = wire.Flow
	// FlowJob is a Service, Frames and Options. Its After lists the Names of
	// earlier jobs of the flow, or UUIDs, to wait for.
	FlowJob = wire.FlowJob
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

// NewIDList lists ids, as for Options.After.
func NewIDList(ids ...ID) IDList { return wire.NewIDList(ids...) }

// NewMeta copies pairs, as for Options.Meta.
func NewMeta(pairs map[string]string) Meta { return wire.NewMeta(pairs) }

// CheckService says why jobs cannot be submitted to name, or returns nil.
func CheckService(name string) error { return wire.CheckService(name) }
