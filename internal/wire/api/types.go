// Package api holds the messages of the HTTP API. openapi.yaml, in package
// httpapi, describes each field.
package api

import (
	"net/url"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

// Prefix starts every path of the API.
const Prefix = "/api/v1"

// MaxPage is the most jobs in one page of a listing.
const MaxPage = 1000

// Ref percent-encodes a service name. Unlike the name, it survives JSON
// whatever its bytes, and it goes into a query string as it is.
func Ref(service string) string { return strings.ReplaceAll(url.QueryEscape(service), "+", "%20") }

// Exact undoes Ref.
func Exact(ref string) string {
	name, err := url.QueryUnescape(ref)
	if err != nil {
		return ref
	}
	return name
}

// The codes of errors, beyond those of package tsp.
const (
	CodeUnauthorized wire.Code = "unauthorized"
	CodeForbidden    wire.Code = "forbidden"
	CodeUnknownJob   wire.Code = "unknown-job"
	CodeNotFound     wire.Code = "not-found"
	CodeMethod       wire.Code = "method"
	CodeConflict     wire.Code = "conflict"
	CodeBusy         wire.Code = "busy"
	CodeStopping     wire.Code = "stopping"
)

// Error is the body of every refusal.
type Error struct {
	Code    wire.Code `json:"code"`
	Message string    `json:"message"`
}

// Error returns the message.
func (e *Error) Error() string { return e.Message }

// Status sums up a server and its services.
type Status struct {
	Version  string    `json:"version"`
	Now      time.Time `json:"now"`
	Problems []string  `json:"problems"` // why it is not ready
	Brokers  []Broker  `json:"brokers"`
	Star     string    `json:"star,omitzero"`
	Disk     Disk      `json:"disk"`
	Counts   Counts    `json:"counts"`
	Services []Service `json:"services"`
}

// Broker is one that the server uses.
type Broker struct {
	Endpoint string `json:"endpoint"`
	Reached  bool   `json:"reached"`
}

// Disk is the space that the store takes, in bytes.
type Disk struct {
	Allocated int64 `json:"allocated"`
	Reusable  int64 `json:"reusable"`
}

// Counts is the number of jobs in each state.
type Counts struct {
	Scheduled int64 `json:"scheduled"`
	Pending   int64 `json:"pending"`
	Running   int64 `json:"running"`
	Done      int64 `json:"done"`
	Failed    int64 `json:"failed"`
}

// Service sums up one service.
type Service struct {
	Name          string  `json:"service"`
	Ref           string  `json:"service_ref"`
	Paused        bool    `json:"paused"`
	Counts        Counts  `json:"counts"`
	Bytes         int64   `json:"bytes"`
	OldestSeconds float64 `json:"oldest_pending_seconds"`
	Rate          float64 `json:"done_per_second"`
	Workers       Workers `json:"workers"`
	Held          int     `json:"held"` // attempts that timed out or were told to stop, and run on
	Stuck         *Stuck  `json:"stuck,omitzero"`
	HeldBack      *Stuck  `json:"held_back,omitzero"` // a limit at work, which need be no fault
}

// Workers is what the brokers tell of a service's workers.
type Workers struct {
	Presence string `json:"presence"`
	Count    *int   `json:"count,omitzero"` // nil unless a broker counts them
}

// The values of Workers.Presence.
const (
	WorkersUnknown = "unknown"
	WorkersNone    = "none"
	WorkersSome    = "some"
)

// Stuck says why a service's jobs do not get done.
type Stuck struct {
	Reason  string `json:"reason"`
	Message string `json:"message"`
}

// The values of Stuck.Reason.
const (
	StuckPaused     = "paused"
	StuckStore      = "store-unwritable"
	StuckBrokerAway = "broker-away"
	StuckNoWorkers  = "no-workers"
	StuckFailing    = "failing"
)

// Pause answers pausing or resuming.
type Pause struct {
	Name   string `json:"service"`
	Ref    string `json:"service_ref"`
	Paused bool   `json:"paused"`
}

// Throughput counts events in equal steps, oldest first.
type Throughput struct {
	End          time.Time `json:"end"`
	StepSeconds  float64   `json:"step_seconds"`
	Submitted    []uint32  `json:"submitted"`
	Succeeded    []uint32  `json:"succeeded"`
	Unsuccessful []uint32  `json:"unsuccessful"`
}

// Job is what titanic.status tells, and the rest of a job's settings.
type Job struct {
	wire.Status
	Ref       string `json:"service_ref"`
	Key       string `json:"key,omitzero"`
	Timeout   string `json:"timeout,omitzero"`
	Keep      string `json:"keep,omitzero"`
	TimeLimit string `json:"time_limit,omitzero"`
	Envelope  bool   `json:"envelope"`
	Timeouts  int    `json:"timeouts"`
	Size      int64  `json:"size"`
	// Body is the start of the request. Only a listing has it.
	Body []Frame `json:"body,omitzero"`
	// HeldBy is the workers that are at the job, which may be so after a timeout.
	HeldBy []string `json:"held_by,omitzero"`
	// FailedBy is the parent whose end failed the job.
	FailedBy wire.ID `json:"failed_by,omitzero"`
}

// Page is part of a listing.
type Page struct {
	Jobs []Job  `json:"jobs"`
	Next string `json:"next,omitzero"`
}

// Report is a job with its attempts and relatives, and without its frames.
type Report struct {
	Job
	Worker     string    `json:"worker,omitzero"` // of the latest attempt
	Progress   string    `json:"progress,omitzero"`
	Checkpoint string    `json:"checkpoint,omitzero"`
	History    []Attempt `json:"history"` // the last ten that ended, oldest first

	// After and Children have up to 100 each. Parents counts all of the former.
	After        []Parent  `json:"after,omitzero"`
	Children     []wire.ID `json:"children,omitzero"`
	MoreChildren bool      `json:"more_children,omitzero"`
}

// Parent is a job that another comes after.
type Parent struct {
	ID  wire.ID `json:"uuid"`
	End string  `json:"end,omitzero"` // done, failed, or closed before it ended; empty until then
}

// Attempt is one that has ended.
type Attempt struct {
	Attempt   int       `json:"attempt"`
	Worker    string    `json:"worker"` // empty if it is not known
	StartedAt time.Time `json:"started_at,omitzero"`
	EndedAt   time.Time `json:"ended_at,omitzero"`
	Result    string    `json:"result"`
	Error     string    `json:"error"`
}

// Detail is a Report with the start of the job's frames.
type Detail struct {
	Report
	Request Preview  `json:"request"`
	Reply   *Preview `json:"reply,omitzero"`
}

// Preview is the start of a request or a reply.
type Preview struct {
	Count  int     `json:"count"` // of all its frames
	Size   int64   `json:"size"`
	Frames []Frame `json:"frames"`
	Error  string  `json:"error,omitzero"` // why it cannot be read
}

// Result is a job and, if it is done, its whole reply.
type Result struct {
	Job
	Reply []Frame `json:"reply,omitzero"`
}

// Frame has Text if it is printable UTF-8, and otherwise Base64.
type Frame = wire.Frame

// Results answers a wait for many jobs. Those that it leaves out have not
// ended, or did not fit.
type Results struct {
	Jobs    []Result  `json:"jobs"`
	Unknown []wire.ID `json:"unknown"`
}

// Receipts answers a batch, with one for each of its submissions.
type Receipts struct {
	Receipts []Receipt `json:"receipts"`
}

// Receipt has either IDs, one for each job, or Error.
type Receipt struct {
	IDs      []wire.ID `json:"uuids,omitzero"`
	Repeated bool      `json:"repeated,omitzero"` // the key was in use, so nothing new was stored
	Error    *Error    `json:"error,omitzero"`
}

// Bulk answers one call of a bulk action.
type Bulk struct {
	Count int `json:"count"`
	// NeverTried is those of the jobs retried by a filter that were scheduled and had failed no attempt.
	NeverTried int    `json:"never_tried,omitzero"`
	Next       string `json:"next,omitzero"`
}

// WorkerList is the workers that one server can tell apart, by name.
type WorkerList struct {
	Workers []Worker `json:"workers"`
}

// Worker is one that is present.
type Worker struct {
	Name     string    `json:"worker"`
	Services []string  `json:"services"`
	LastSeen time.Time `json:"last_seen"`
	Resting  bool      `json:"resting"` // it keeps failing while others succeed, and gets few jobs
	Holding  []HeldJob `json:"holding"`
}

// HeldJob is an attempt that a worker is at.
type HeldJob struct {
	ID       wire.ID   `json:"uuid"`
	Service  string    `json:"service"`
	Ref      string    `json:"service_ref"`
	Attempt  int       `json:"attempt"`
	Since    time.Time `json:"since"`
	Progress string    `json:"progress,omitzero"`
	Overdue  bool      `json:"overdue"` // it timed out or was told to stop, and runs on
}
