package storage

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"
)

// Result is how an attempt ended, in the words that users see.
type Result string

// The results.
const (
	ResultSucceeded Result = "succeeded"
	ResultRetry     Result = "retry"  // the worker asked for another attempt
	ResultFailed    Result = "failed" // for good
	ResultTimeout   Result = "timeout"
	ResultLost      Result = "lost" // with its worker, lease, broker or server
	ResultTimeLimit Result = "time-limit"
	ResultSnoozed   Result = "snoozed"
	ResultCancelled Result = "cancelled"
)

// PastAttempt is an attempt that has ended.
type PastAttempt struct {
	Attempt   int    // a snooze spends none, so a number may be repeated
	Token     uint64 // finds the attempt when its reply comes late; not to be shown
	Worker    string
	StartedAt time.Time
	EndedAt   time.Time
	Result    Result
	Error     string
}

// Bounds on a job's past.
const (
	MaxHistory    = 10      // attempts
	MaxReason     = 8 << 10 // bytes of LastError
	maxPastReason = 2 << 10 // bytes of a PastAttempt's Error
)

const reasonOvertaken = "another attempt's reply came first"

// Shorten cuts the middle out of a text of more than limit bytes, and marks the
// cut. It splits no character. The limit is at least 64.
func Shorten(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	const mark, markSize = " [... %d bytes cut ...] ", 40
	head := (limit - markSize) / 2
	tail := len(text) - head
	for range utf8.UTFMax - 1 {
		if !utf8.RuneStart(text[head]) {
			head--
		}
		if !utf8.RuneStart(text[tail]) {
			tail++
		}
	}
	return text[:head] + fmt.Sprintf(mark, tail-head) + text[tail:]
}

// AddsHistory reports whether a rule's change to a job needs AddHistory. o is
// the outcome that made it, or nil. A success of the running attempt does not,
// so that most jobs store no history at all: FullHistory reads it off the job.
func AddsHistory(before, after *Job, o *Outcome) bool {
	if after.State == Done && before.State != Done {
		return lateSuccess(before, o)
	}
	ended := before.State == Running && after.State != Running
	if o == nil {
		return ended && after.Attempts == before.Attempts // see Recover
	}
	return ended && o.Verdict != Unclaim
}

func lateSuccess(before *Job, o *Outcome) bool {
	return o != nil && o.Verdict == Succeed && (before.State != Running || o.Token != 0 && o.Token != before.Token)
}

// AddHistory returns a job's stored history after a change for which AddsHistory is true.
func AddHistory(history []PastAttempt, before, after *Job, o *Outcome, now time.Time) []PastAttempt {
	history = slices.Clone(history)
	if lateSuccess(before, o) {
		at := slices.IndexFunc(history, func(p PastAttempt) bool { return p.Token == o.Token })
		if o.Token == 0 {
			at = len(history) - 1
		}
		if at < 0 { // Too old, or a crash forgot it.
			at, history = len(history), append(history, PastAttempt{Attempt: max(before.Attempts, 1), Token: o.Token})
		}
		p := &history[at]
		p.Worker, p.EndedAt, p.Result, p.Error = cmp.Or(after.Worker, p.Worker), now, ResultSucceeded, ""
	}
	if before.State == Running {
		p := PastAttempt{Attempt: before.Attempts, Token: before.Token, Worker: before.Worker, StartedAt: before.StartedAt, EndedAt: now}
		if o != nil && o.Verdict != Succeed && o.Worker != "" {
			p.Worker = Shorten(o.Worker, maxWorker)
		}
		p.Result, p.Error = resultOf(before, after, o)
		p.Error = Shorten(p.Error, maxPastReason)
		history = append(history, p)
	}
	return lastAttempts(history)
}

// resultOf says how a running attempt ended, other than by its own success.
func resultOf(before, after *Job, o *Outcome) (Result, string) {
	switch {
	case o == nil && after.Cause == CauseCancel:
		return ResultCancelled, after.LastError
	case o == nil && after.Recoveries > before.Recoveries:
		return ResultLost, ReasonRecovered
	case o == nil:
		return ResultFailed, after.LastError
	case o.Verdict == Succeed:
		return ResultLost, reasonOvertaken
	case o.Result != "":
		return o.Result, o.Reason
	case o.Verdict == Snooze:
		return ResultSnoozed, o.Reason
	case o.Verdict == Release:
		return ResultLost, o.Reason
	case o.TimedOut:
		return ResultTimeout, o.Reason
	case o.Verdict == Retry:
		return ResultRetry, o.Reason
	}
	return ResultFailed, o.Reason
}

// FromCancelled reports whether an outcome is from an attempt that was cancelled. The
// store ignores such a success, which Settle would count once the job has been retried.
func FromCancelled(history []PastAttempt, o *Outcome) bool {
	return o.Token != 0 && slices.ContainsFunc(history, func(p PastAttempt) bool { return p.Token == o.Token && p.Result == ResultCancelled })
}

// FullHistory returns a job's last ended attempts, oldest first, given those that are stored.
func FullHistory(history []PastAttempt, job *Job) []PastAttempt {
	stored := func(p PastAttempt) bool { return p.Result == ResultSucceeded && p.EndedAt.Equal(job.FinishedAt) }
	if job.State != Done || job.Attempts == 0 || slices.ContainsFunc(history, stored) {
		return history
	}
	return lastAttempts(append(slices.Clip(history), PastAttempt{
		Attempt: job.Attempts, Worker: job.Worker, StartedAt: job.StartedAt, EndedAt: job.FinishedAt, Result: ResultSucceeded,
	}))
}

func lastAttempts(history []PastAttempt) []PastAttempt {
	return history[max(len(history)-MaxHistory, 0):]
}

// A past attempt is stored as four frames: its numbers, worker, result and error.
const (
	framesPerAttempt = 4
	numbersSize      = 4 * 8
)

// HistoryFrames returns a history as frames, which both stores know how to keep.
func HistoryFrames(history []PastAttempt) (frames [][]byte) {
	for _, p := range history {
		numbers := make([]byte, 0, numbersSize)
		for _, n := range [...]uint64{uint64(p.Attempt), p.Token, uint64(ToMicros(p.StartedAt)), uint64(ToMicros(p.EndedAt))} {
			numbers = binary.BigEndian.AppendUint64(numbers, n)
		}
		frames = append(frames, numbers, []byte(p.Worker), []byte(p.Result), []byte(p.Error))
	}
	return frames
}

// ParseHistory undoes HistoryFrames.
func ParseHistory(frames [][]byte) (history []PastAttempt, ok bool) {
	for f := range slices.Chunk(frames, framesPerAttempt) {
		if len(f) != framesPerAttempt || len(f[0]) != numbersSize {
			return nil, false
		}
		number := func(i int) int64 { return int64(binary.BigEndian.Uint64(f[0][8*i:])) }
		history = append(history, PastAttempt{
			Attempt: int(number(0)), Token: uint64(number(1)), StartedAt: FromMicros(number(2)), EndedAt: FromMicros(number(3)),
			Worker: string(f[1]), Result: Result(f[2]), Error: string(f[3]),
		})
	}
	return history, true
}
