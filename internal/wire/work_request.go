package wire

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/titanic/titanic/internal/wire/chp"
)

// The limits of one WorkRequest. It has at most MaxBatch each of Take, Holding
// and Outcomes.
const (
	DefaultLease = 15 * time.Second
	MinLease     = time.Second
	MaxLease     = 12 * time.Hour

	MaxWorkerName   = 255 // bytes
	MaxWorkServices = 1000
	MaxProgress     = chp.MaxProgress // bytes
	MaxCheckpoint   = 64 << 10        // bytes
)

// WorkRequest is a worker's call: it reports outcomes, renews leases and takes jobs.
type WorkRequest struct {
	Worker   string
	Services []string      // ParseWork sorts them and drops repeats
	Take     int           // the most jobs to hand out
	Wait     time.Duration // ParseWork cuts it to MaxWait
	Lease    time.Duration // ParseWork turns zero into DefaultLease
	Holding  []Holding
	Outcomes []Outcome
}

// Holding renews the lease on a job. A nil field is left as it was.
type Holding struct {
	Ticket     Ticket
	Progress   *string
	Checkpoint *string
}

// OutcomeKind says how an attempt ended. It is the name of the field in JSON.
type OutcomeKind string

// The kinds of outcome.
const (
	OutcomeReply  OutcomeKind = "reply"
	OutcomeRetry  OutcomeKind = "retry"
	OutcomeFail   OutcomeKind = "fail"
	OutcomeSnooze OutcomeKind = "snooze"
)

// Outcome is the end of an attempt, as its worker tells it.
type Outcome struct {
	Ticket Ticket
	Kind   OutcomeKind
	Reply  [][]byte       // of a reply; it may have no frames
	Reason string         // of a retry or a fail
	After  *time.Duration // of a retry; nil leaves the delay to the server
	Snooze time.Duration  // of a snooze; zero hands the job back
}

// MayWait reports whether the answer may be held back until it has an entry.
// A call with something to store is answered once that is synced.
func (r WorkRequest) MayWait() bool {
	return r.Wait > 0 && len(r.Outcomes) == 0 && !slices.ContainsFunc(r.Holding, func(h Holding) bool { return h.Checkpoint != nil })
}

// MarshalJSON is AppendJSON.
func (r WorkRequest) MarshalJSON() ([]byte, error) { return r.AppendJSON(nil), nil }

// AppendJSON adds the request to b. It replaces bytes that are not UTF-8 in
// reasons and progress, which only people read.
func (r WorkRequest) AppendJSON(b []byte) []byte {
	b = appendQuoted(append(b, `{"worker":`...), r.Worker)
	if len(r.Services) > 0 {
		b = appendList(appendName(b, "services"), r.Services, appendQuoted)
	}
	if r.Take != 0 {
		b = strconv.AppendInt(appendName(b, "take"), int64(r.Take), 10)
	}
	if r.Wait != 0 {
		b = appendQuoted(appendName(b, "wait"), r.Wait.String())
	}
	if r.Lease != 0 {
		b = appendQuoted(appendName(b, "lease"), r.Lease.String())
	}
	if len(r.Holding) > 0 {
		b = appendList(appendName(b, "holding"), r.Holding, appendHolding)
	}
	if len(r.Outcomes) > 0 {
		b = appendList(appendName(b, "outcomes"), r.Outcomes, appendOutcome)
	}
	return append(b, '}')
}

// startWithTicket opens an object whose first member is t.
func startWithTicket(b []byte, t Ticket) []byte {
	return append(t.Append(append(b, `{"ticket":"`...)), '"')
}

func appendHolding(b []byte, h Holding) []byte {
	b = startWithTicket(b, h.Ticket)
	if h.Progress != nil {
		b = appendQuoted(appendName(b, "progress"), strings.ToValidUTF8(*h.Progress, "?"))
	}
	if h.Checkpoint != nil {
		b = appendQuoted(appendName(b, "checkpoint"), *h.Checkpoint)
	}
	return append(b, '}')
}

func appendOutcome(b []byte, o Outcome) []byte {
	b = appendName(startWithTicket(b, o.Ticket), string(o.Kind))
	switch o.Kind {
	case OutcomeReply:
		b = appendList(b, o.Reply, appendBareFrame)
	case OutcomeSnooze:
		b = appendDelay(b, o.Snooze)
	default:
		b = appendQuoted(b, strings.ToValidUTF8(o.Reason, "\uFFFD"))
	}
	if o.Kind == OutcomeRetry && o.After != nil {
		b = appendDelay(appendName(b, "after"), *o.After)
	}
	return append(b, '}')
}

// appendDelay keeps d in range, so that one handler's choice, such as the time
// until a moment that has passed, cannot get a whole call refused.
func appendDelay(b []byte, d time.Duration) []byte {
	return appendQuoted(b, min(max(d, 0), maxDuration).String())
}

var (
	workFields    = []string{"worker", "services", "take", "wait", "lease", "holding", "outcomes"}
	holdingFields = []string{"ticket", "progress", "checkpoint"}
	outcomeFields = []string{"ticket", "reply", "retry", "after", "fail", "snooze"}
)

// ParseWork reads and checks a WorkRequest, which keeps no part of body. Its
// error is an *Error that names the field.
func ParseWork(body []byte) (WorkRequest, error) {
	object, err := validObject(body, `{"worker": "host7", "services": ["resize"], "take": 1, "wait": "20s"}`)
	if err != nil {
		return WorkRequest{}, err
	}
	r := WorkRequest{Lease: DefaultLease}
	if err := readFields(object, workFields, r.readField); err != nil {
		return WorkRequest{}, err
	}
	switch {
	case r.Worker == "":
		return WorkRequest{}, invalid(`"worker" is missing; give a name that tells this worker from others, such as its host and process ID`)
	case r.Take > 0 && len(r.Services) == 0:
		return WorkRequest{}, invalid(`"take" needs "services"; list those whose jobs you take`)
	}
	slices.Sort(r.Services)
	r.Services, r.Wait = slices.Compact(r.Services), min(r.Wait, MaxWait)
	return r, nil
}

// UnmarshalJSON is ParseWork.
func (r *WorkRequest) UnmarshalJSON(body []byte) (err error) {
	*r, err = ParseWork(body)
	return err
}

func (r *WorkRequest) readField(name string, value []byte) *Error {
	switch name {
	case "worker":
		ok := readName(value, &r.Worker) && len(r.Worker) <= MaxWorkerName && !strings.ContainsFunc(r.Worker, unicode.IsControl)
		return mustBe(ok, name, "a string of 1 to 255 bytes, with no control characters")
	case "services":
		return readList(name, value, MaxWorkServices, &r.Services, readService)
	case "take":
		var err error
		r.Take, err = strconv.Atoi(string(value))
		return mustBe(err == nil && r.Take >= 0 && r.Take <= MaxBatch, name, "a whole number from 0 to 10000")
	case "wait":
		return mustBe(readDuration(value, &r.Wait), name, wantDuration)
	case "lease":
		return mustBe(readDuration(value, &r.Lease) && r.Lease >= MinLease && r.Lease <= MaxLease, name, `a duration from "1s" to "12h"`)
	case "holding":
		return readList(name, value, MaxBatch, &r.Holding, (*Holding).read)
	}
	frames := 0
	return readList(name, value, MaxBatch, &r.Outcomes, func(o *Outcome, object []byte) *Error {
		err := o.read(object)
		if frames += len(o.Reply); frames > MaxBatchFrames {
			return tooLarge("the call's replies have over %d frames; send fewer at a time", MaxBatchFrames)
		}
		return err
	})
}

func readService(into *string, value []byte) *Error {
	var ok bool
	if *into, ok = DecodeText(value); !ok {
		return invalid("a service's name must be %s", wantText)
	}
	if err := CheckService(*into); err != nil {
		return invalid("%v", err)
	}
	return nil
}

func (t *Ticket) read(value []byte) *Error {
	text, ok := unquote(value)
	if !ok {
		return mustBe(false, "ticket", "the string that came with the job")
	}
	if err := t.UnmarshalText(text); err != nil {
		return invalid(`"ticket": %v`, err)
	}
	return nil
}

// required refuses the zero ticket, which no server hands out.
func (t Ticket) required() *Error {
	if t.Token == 0 {
		return invalid(`"ticket" is missing; send the one that came with the job`)
	}
	return nil
}

func (h *Holding) read(object []byte) *Error {
	err := readFields(object, holdingFields, func(name string, value []byte) *Error {
		switch name {
		case "ticket":
			return h.Ticket.read(value)
		case "progress":
			return readBoundedText(name, value, MaxProgress, &h.Progress)
		}
		return readBoundedText(name, value, MaxCheckpoint, &h.Checkpoint)
	})
	return cmp.Or(err, h.Ticket.required())
}

func readBoundedText(name string, value []byte, limit int, into **string) *Error {
	text, ok := DecodeText(value)
	if len(text) > limit {
		return tooLarge("%q has %d bytes; use at most %d", name, len(text), limit)
	}
	*into = &text
	return mustBe(ok, name, wantText)
}

func (o *Outcome) read(object []byte) *Error {
	err := readFields(object, outcomeFields, o.readField)
	switch {
	case err != nil:
		return err
	case o.Kind == "":
		return invalid(`give one of "reply", "retry", "fail" and "snooze"`)
	case o.After != nil && o.Kind != OutcomeRetry:
		return invalid(`"after" goes only with "retry"`)
	}
	return o.Ticket.required()
}

func (o *Outcome) readField(name string, value []byte) (err *Error) {
	switch {
	case name == "ticket":
		return o.Ticket.read(value)
	case name == "after":
		o.After = new(time.Duration)
		return mustBe(readDuration(value, o.After), name, wantDuration)
	case o.Kind != "":
		return invalid("%q and %q are both set; give one", o.Kind, name)
	}
	switch o.Kind = OutcomeKind(name); o.Kind {
	case OutcomeReply:
		o.Reply, err = readFrames(name, value, MaxFrames)
		return err
	case OutcomeSnooze:
		return mustBe(readDuration(value, &o.Snooze), name, wantDuration)
	}
	// Only people read a reason, so half a surrogate pair in it need not refuse the call.
	return mustBe(json.Unmarshal(value, &o.Reason) == nil, name, "a string that gives the reason")
}
