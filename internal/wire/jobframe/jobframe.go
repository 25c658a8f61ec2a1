// Package jobframe holds the marked frames by which the dispatcher and workers
// speak of jobs through a broker that knows nothing of them.
package jobframe

import (
	"encoding/hex"
	"encoding/json"
	"fmt"

	"github.com/google/uuid"
)

const (
	jobMark   = "\x00TITANIC-JOB"
	retryMark = "\x00TITANIC-RETRY"
	failMark  = "\x00TITANIC-FAIL"
)

// Envelope tells a worker which job it has.
type Envelope struct {
	ID      uuid.UUID `json:"uuid"`
	Attempt int       `json:"attempt"`
}

// Wrap puts the envelope's two frames before body.
func Wrap(e Envelope, body [][]byte) [][]byte {
	header := fmt.Appendf(nil, `{"uuid":"%s","attempt":%d}`, hex.EncodeToString(e.ID[:]), e.Attempt)
	return append([][]byte{[]byte(jobMark), header}, body...)
}

// Unwrap undoes Wrap. A request with no valid envelope comes back whole.
func Unwrap(request [][]byte) (e Envelope, body [][]byte, ok bool) {
	if len(request) < 2 || string(request[0]) != jobMark || json.Unmarshal(request[1], &e) != nil || e.Attempt < 1 {
		return Envelope{}, request, false
	}
	return e, request[2:], true
}

// Failure is a worker's report that an attempt did not succeed.
type Failure struct {
	Reason    string
	Permanent bool
}

// Frames is the reply that reports f.
func (f Failure) Frames() [][]byte {
	mark := retryMark
	if f.Permanent {
		mark = failMark
	}
	return [][]byte{[]byte(mark), []byte(f.Reason)}
}

// ParseFailure reports whether reply is a failure. Every other reply is a success.
func ParseFailure(reply [][]byte) (Failure, bool) {
	if len(reply) != 2 || string(reply[0]) != retryMark && string(reply[0]) != failMark {
		return Failure{}, false
	}
	return Failure{Reason: string(reply[1]), Permanent: string(reply[0]) == failMark}, true
}
