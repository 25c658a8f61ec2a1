// Package jobframe holds the marked frames by which the dispatcher and workers
// speak of jobs through a broker that knows nothing of them.
package jobframe

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
)

const (
	jobMark    = "\x00TITANIC-JOB"
	retryMark  = "\x00TITANIC-RETRY"
	failMark   = "\x00TITANIC-FAIL"
	snoozeMark = "\x00TITANIC-SNOOZE"
	// delayMark puts a retry's delay at the end of its reason. A third frame
	// would make the reply a success to a server that knows no delays.
	delayMark = "\x00after "
)

// Envelope tells a worker which job it has.
type Envelope struct {
	ID      uuid.UUID `json:"uuid"`
	Attempt int       `json:"attempt"`
	// Ticket is zero from a server that gives no leases.
	Ticket     wire.Ticket `json:"ticket"`
	Checkpoint string      `json:"checkpoint"`
	Meta       wire.Meta   `json:"meta"`
}

// Header is the envelope's JSON frame, which leaves out what is empty.
func (e Envelope) Header() []byte {
	b := hex.AppendEncode(append(make([]byte, 0, 128), `{"uuid":"`...), e.ID[:])
	b = strconv.AppendInt(append(b, `","attempt":`...), int64(e.Attempt), 10)
	if e.Ticket.Token != 0 {
		b = append(e.Ticket.Append(append(b, `,"ticket":"`...)), '"')
	}
	if e.Checkpoint != "" {
		text, _ := json.Marshal(e.Checkpoint) // cannot fail for a string
		b = append(append(b, `,"checkpoint":`...), text...)
	}
	if !e.Meta.IsZero() {
		b = append(append(b, `,"meta":`...), e.Meta.String()...)
	}
	return append(b, '}')
}

// Wrap puts the envelope's two frames before body.
func Wrap(e Envelope, body [][]byte) [][]byte { return WrapHeader(e.Header(), body) }

// WrapHeader is Wrap for an envelope that is already encoded.
func WrapHeader(header []byte, body [][]byte) [][]byte {
	return append(append(make([][]byte, 0, 2+len(body)), []byte(jobMark), header), body...)
}

// Unwrap undoes Wrap. A request with no valid envelope comes back whole.
func Unwrap(request [][]byte) (e Envelope, body [][]byte, ok bool) {
	if len(request) < 2 || string(request[0]) != jobMark {
		return Envelope{}, request, false
	}
	var header Envelope // not e, which would then be allocated for every plain request
	if json.Unmarshal(request[1], &header) != nil || header.Attempt < 1 {
		return Envelope{}, request, false
	}
	return header, request[2:], true
}

// WithoutTicket takes the ticket out of a body that starts like an envelope. A
// client wrote it, and a worker would act on that ticket with a worker's rights.
func WithoutTicket(body [][]byte) [][]byte {
	e, rest, ok := Unwrap(body)
	if !ok || e.Ticket == (wire.Ticket{}) {
		return body
	}
	e.Ticket = wire.Ticket{}
	return Wrap(e, rest)
}

// Failure is a worker's report that an attempt did not succeed.
type Failure struct {
	Reason    string
	Permanent bool
	// With HasDelay, Delay replaces a retry's back-off, even if it is zero.
	Delay    time.Duration
	HasDelay bool
}

// Frames is the reply that reports f.
func (f Failure) Frames() [][]byte {
	switch {
	case f.Permanent:
		return [][]byte{[]byte(failMark), []byte(f.Reason)}
	case f.HasDelay:
		return [][]byte{[]byte(retryMark), []byte(f.Reason + delayMark + max(f.Delay, 0).String())}
	}
	return [][]byte{[]byte(retryMark), []byte(f.Reason)}
}

// ParseFailure reports whether reply is a failure. A snooze whose duration cannot
// be read is one. A reply that is neither a failure nor a snooze is a success.
func ParseFailure(reply [][]byte) (Failure, bool) {
	if len(reply) != 2 {
		return Failure{}, false
	}
	switch string(reply[0]) {
	case failMark:
		return Failure{Reason: string(reply[1]), Permanent: true}, true
	case retryMark:
		return parseRetry(string(reply[1])), true
	case snoozeMark:
		if _, err := wire.ParseDuration(string(reply[1])); err != nil {
			return Failure{Reason: fmt.Sprint("the worker's snooze is invalid: ", err)}, true
		}
	}
	return Failure{}, false
}

func parseRetry(text string) Failure {
	if i := strings.LastIndex(text, delayMark); i >= 0 {
		if delay, err := wire.ParseDuration(text[i+len(delayMark):]); err == nil {
			return Failure{Reason: text[:i], Delay: delay, HasDelay: true}
		}
	}
	return Failure{Reason: text}
}

// Snooze is the reply that puts a job off and spends no attempt. A server that
// gave no ticket would take it for a success.
func Snooze(delay time.Duration) [][]byte {
	return [][]byte{[]byte(snoozeMark), []byte(max(delay, 0).String())}
}

// ParseSnooze reports whether reply is a valid snooze.
func ParseSnooze(reply [][]byte) (delay time.Duration, ok bool) {
	if len(reply) != 2 || string(reply[0]) != snoozeMark {
		return 0, false
	}
	delay, err := wire.ParseDuration(string(reply[1]))
	return delay, err == nil
}

// ParseOutcome returns what an MDP reply says of its attempt.
func ParseOutcome(reply [][]byte) wire.Outcome {
	if delay, ok := ParseSnooze(reply); ok {
		return wire.Outcome{Kind: wire.OutcomeSnooze, Snooze: delay}
	}
	switch failure, failed := ParseFailure(reply); {
	case !failed:
		return wire.Outcome{Kind: wire.OutcomeReply, Reply: reply}
	case failure.Permanent:
		return wire.Outcome{Kind: wire.OutcomeFail, Reason: failure.Reason}
	case failure.HasDelay:
		return wire.Outcome{Kind: wire.OutcomeRetry, Reason: failure.Reason, After: new(failure.Delay)}
	default:
		return wire.Outcome{Kind: wire.OutcomeRetry, Reason: failure.Reason}
	}
}
