package wire

import (
	"cmp"
	"fmt"
	"math"
	"strconv"
	"strings"
)

// WorkResponse answers a WorkRequest.
type WorkResponse struct {
	Jobs []WorkJob
	Stop []Stop
}

// WorkJob is a job handed out on a lease.
type WorkJob struct {
	Ticket     Ticket // its ID is the job's
	Service    string
	Attempt    int
	Frames     [][]byte
	Checkpoint string // the last that an earlier attempt saved
	Meta       Meta
}

// StopReason says why a worker no longer holds a job.
type StopReason string

// The reasons to stop.
const (
	StopCancelled StopReason = "cancelled"
	StopTimeLimit StopReason = "time-limit"
	StopLost      StopReason = "lost" // only news: a reply may still count
)

// Stop tells a worker that a ticket is no longer its job's current one.
type Stop struct {
	Ticket Ticket
	Reason StopReason
}

// MarshalJSON is AppendJSON.
func (r WorkResponse) MarshalJSON() ([]byte, error) { return r.AppendJSON(nil), nil }

// AppendJSON adds the response to b.
func (r WorkResponse) AppendJSON(b []byte) []byte {
	b = appendList(append(b, `{"jobs":`...), r.Jobs, appendJob)
	b = appendList(appendName(b, "stop"), r.Stop, func(b []byte, s Stop) []byte {
		return append(appendQuoted(appendName(startWithTicket(b, s.Ticket), "reason"), string(s.Reason)), '}')
	})
	return append(b, '}')
}

func appendJob(b []byte, j WorkJob) []byte {
	b = appendID(appendName(startWithTicket(b, j.Ticket), "uuid"), j.Ticket.ID)
	b = appendQuoted(appendName(b, "service"), j.Service)
	b = strconv.AppendInt(appendName(b, "attempt"), int64(j.Attempt), 10)
	b = appendList(appendName(b, "frames"), j.Frames, appendFrame)
	b = appendQuoted(appendName(b, "checkpoint"), strings.ToValidUTF8(j.Checkpoint, "\uFFFD"))
	return append(append(appendName(b, "meta"), cmp.Or(j.Meta.object, "{}")...), '}')
}

// ParseWorkResponse reads a WorkResponse, which keeps no part of body. It
// passes over fields that a later server may add.
func ParseWorkResponse(body []byte) (WorkResponse, error) {
	var r WorkResponse
	object, err := validObject(body, `{"jobs": [], "stop": []}`)
	if err == nil {
		if bad := r.read(object); bad != nil {
			err = bad
		}
	}
	if err != nil {
		// Not wrapped: an *Error would pass for the server's refusal.
		return WorkResponse{}, fmt.Errorf("the server's answer to a call for work is %s", err.Error())
	}
	return r, nil
}

// UnmarshalJSON is ParseWorkResponse.
func (r *WorkResponse) UnmarshalJSON(body []byte) (err error) {
	*r, err = ParseWorkResponse(body)
	return err
}

func (r *WorkResponse) read(object []byte) *Error {
	return readKnown(object, func(name, value []byte) *Error {
		switch string(name) {
		case "jobs":
			return readList("jobs", value, MaxBatch, &r.Jobs, (*WorkJob).read)
		case "stop":
			return readList("stop", value, math.MaxInt, &r.Stop, (*Stop).read)
		}
		return nil
	})
}

// readKnown is readFields for an answer: read may ignore a name.
func readKnown(object []byte, read func(name, value []byte) *Error) *Error {
	if object[0] != '{' {
		return invalid("must be an object")
	}
	for name, value := range members(object) {
		if err := read(name, value); err != nil {
			return err
		}
	}
	return nil
}

func (j *WorkJob) read(object []byte) *Error {
	err := readKnown(object, func(name, value []byte) (err *Error) {
		ok := true
		switch string(name) {
		case "ticket":
			err = j.Ticket.read(value)
		case "service":
			j.Service, ok = DecodeText(value)
		case "attempt":
			j.Attempt, _ = strconv.Atoi(string(value))
			ok = j.Attempt > 0
		case "frames":
			j.Frames, err = readFrames("frames", value, math.MaxInt) // inputs may add to MaxFrames
		case "checkpoint":
			j.Checkpoint, ok = DecodeText(value)
		case "meta":
			ok = j.Meta.UnmarshalJSON(value) == nil
		}
		if !ok {
			return invalid("%q cannot be %.64s", name, value)
		}
		return err
	})
	return cmp.Or(err, j.Ticket.required())
}

func (s *Stop) read(object []byte) *Error {
	err := readKnown(object, func(name, value []byte) *Error {
		switch string(name) {
		case "ticket":
			return s.Ticket.read(value)
		case "reason":
			return mustBe(readName(value, (*string)(&s.Reason)), "reason", wantText)
		}
		return nil
	})
	return cmp.Or(err, s.Ticket.required())
}
