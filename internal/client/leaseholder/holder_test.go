package leaseholder

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

// rig is a Holder and a server in memory, on a fake clock.
type rig struct {
	*Holder
	t *testing.T

	mu      sync.Mutex
	calls   int
	renewed map[byte]time.Time
	stored  []string
	stops   map[byte]wire.StopReason
	fault   func(wire.WorkRequest) error
}

func test(t *testing.T, body func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, renewed: map[byte]time.Time{}, stops: map[byte]wire.StopReason{}}
		r.Holder = New("w", r.serve, testkit.Log(t))
		testkit.Background(t, func(ctx context.Context) error {
			r.Run(ctx)
			return nil
		})
		body(t, r)
	})
}

func (r *rig) serve(ctx context.Context, sent wire.WorkRequest) (response wire.WorkResponse, err error) {
	request, err := wire.ParseWork(sent.AppendJSON(nil))
	if err == nil {
		r.locked(func() { err = r.apply(request) })
	}
	for end := time.Now().Add(request.Wait); err == nil; err = ctx.Err() {
		r.locked(func() {
			for _, held := range request.Holding {
				if reason := r.stops[held.Ticket.ID[0]]; reason != "" {
					response.Stop = append(response.Stop, wire.Stop{Ticket: held.Ticket, Reason: reason})
				}
			}
		})
		if len(response.Stop) > 0 || !request.MayWait() || !time.Now().Before(end) {
			break
		}
		sleep(ctx, time.Millisecond)
	}
	return response, err
}

func (r *rig) apply(request wire.WorkRequest) error {
	if r.calls++; r.fault != nil {
		if err := r.fault(request); err != nil {
			return err
		}
	}
	for _, held := range request.Holding {
		r.renewed[held.Ticket.ID[0]] = time.Now()
		if held.Progress != nil {
			r.stored = append(r.stored, "progress "+*held.Progress)
		}
		if held.Checkpoint != nil {
			r.stored = append(r.stored, "checkpoint "+*held.Checkpoint)
		}
	}
	for _, o := range request.Outcomes {
		r.stored = append(r.stored, fmt.Sprintf("%c %s %.4s", o.Ticket.ID[0], o.Kind, o.Reply))
	}
	return nil
}

func (r *rig) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *rig) hold(job byte) (context.Context, *Lease) {
	ctx, cancel := context.WithCancelCause(r.t.Context())
	return ctx, r.Hold(wire.Ticket{ID: wire.ID{job}, Token: 1}, cancel)
}

func (r *rig) stop(job byte, reason wire.StopReason) { r.locked(func() { r.stops[job] = reason }) }

func (r *rig) fail(err error) {
	r.locked(func() { r.fault = func(wire.WorkRequest) error { return err } })
}

// after lets time pass, and checks what was stored since it was last called.
func (r *rig) after(d time.Duration, maxCalls int, stored ...string) {
	r.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	r.locked(func() {
		r.t.Helper()
		if !slices.Equal(r.stored, stored) || r.calls > maxCalls {
			r.t.Errorf("%d calls stored %q; want at most %d, and %q", r.calls, r.stored, maxCalls, stored)
		}
		r.calls, r.stored = 0, nil
	})
}

func (r *rig) wantRenewed(job byte, within time.Duration) {
	r.t.Helper()
	r.locked(func() {
		if age := time.Since(r.renewed[job]); age > within {
			r.t.Errorf("%c was renewed %v ago", job, age)
		}
	})
}

func reply(text string) wire.Outcome { return Outcome(testkit.Frames(text), nil) }

var errAway = errors.New("away")

func TestQuickJobsCostNoCallUnlessTheConnectionIsLost(t *testing.T) {
	test(t, func(_ *testing.T, r *rig) {
		for _, job := range []byte("ab") {
			r.after(time.Minute, 0)
			_, lease := r.hold(job)
			lease.Progress("soon done")
			r.after(quickJob-time.Millisecond, 0)
			outcome := reply("kept")
			lease.FinishSent(outcome)
			clear(outcome.Reply[0])
		}
		r.after(time.Second, 0)
		r.ConnectionLost()
		r.after(time.Minute, 1, "b reply [kept]")
	})
}

func TestOneCallRenewsAllAndProgressGoesOnce(t *testing.T) {
	test(t, func(_ *testing.T, r *rig) {
		_, a := r.hold('a')
		r.hold('b')
		r.after(time.Minute, 13)
		r.wantRenewed('b', longWait)
		a.Progress("1")
		a.Progress("2")
		r.after(time.Second, 2, "progress 2")
		r.fail(errAway)
		a.Progress("3")
		r.after(time.Minute, 81)
		r.fail(nil)
		r.after(time.Minute, 15, "progress 3")
		r.ConnectionLost()
		r.after(time.Second, 2)
		r.wantRenewed('a', time.Second)
		a.FinishSent(reply("slow"))
		r.after(0, 1, "a reply [slow]")
	})
}

func TestAStopIsHeardWithinASecond(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		r.hold(0)
		for job := byte(1); job < 60; job++ {
			time.Sleep(time.Duration(job) * 70 * time.Millisecond)
			reason := []wire.StopReason{wire.StopCancelled, wire.StopTimeLimit}[job%2]
			r.stop(job, reason)
			ctx, lease := r.hold(job)
			began := time.Now()
			if <-ctx.Done(); time.Since(began) > time.Second {
				t.Errorf("job %d was stopped after %v", job, time.Since(began))
			}
			want := []error{ErrCancelled, ErrTimeLimit}[job%2]
			testkit.WantIs(t, context.Cause(ctx), want)
			testkit.WantIs(t, lease.SaveCheckpoint(ctx, "late"), want)
		}
	})
}

func TestALostJobGoesOnAndCanStillBeCancelled(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		ctx, lease := r.hold('a')
		_, other := r.hold('b')
		r.stop('a', wire.StopLost)
		r.stop('b', wire.StopLost)
		r.after(time.Minute, 61)
		r.wantRenewed('a', 2*time.Second)
		testkit.Must(t, ctx.Err())
		testkit.WantIs(t, lease.SaveCheckpoint(ctx, "late"), ErrNoLease)
		other.FinishSent(reply("late"))
		r.stop('a', wire.StopCancelled)
		r.after(time.Minute, 2, "b reply [late]")
		testkit.WantIs(t, context.Cause(ctx), ErrCancelled)
	})
}

func TestCheckpoints(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		ctx, lease := r.hold('a')
		testkit.Must(t, lease.SaveCheckpoint(ctx, "1"))
		testkit.WantError(t, lease.SaveCheckpoint(ctx, "\xff"), "UTF-8")
		testkit.WantError(t, lease.SaveCheckpoint(ctx, strings.Repeat("x", wire.MaxCheckpoint+1)), "too long")
		testkit.WantIs(t, (*Lease)(nil).SaveCheckpoint(ctx, "1"), ErrNoLease)
		r.after(0, 1, "checkpoint 1")

		r.fail(errAway)
		time.AfterFunc(time.Minute, func() { r.fail(nil) })
		testkit.Must(t, lease.SaveCheckpoint(ctx, "2"))
		r.after(0, 250, "checkpoint 2")

		lease.cancel(ErrShutdown)
		testkit.Must(t, lease.SaveCheckpoint(ctx, "3"))
		r.fail(errAway)
		testkit.WantIs(t, lease.SaveCheckpoint(ctx, "4"), ErrShutdown)
	})
}

func TestFlushWaitsForTheServer(t *testing.T) {
	test(t, func(t *testing.T, r *rig) {
		r.fail(errAway)
		_, quick := r.hold('a')
		quick.FinishSent(reply("a"))
		r.ConnectionLost()
		r.Flush(t.Context()) // the server may well have that one

		_, lease := r.hold('b')
		r.hold('c')
		lease.Finish(reply("b"))
		lease.Finish(reply("again"))
		r.HandBackAll()
		time.AfterFunc(time.Minute, func() { r.fail(nil) })
		r.Flush(t.Context())
		r.after(0, 130, "a reply [a]", "b reply [b]", "c snooze []")
	})
}

func TestAReplyThatCannotBeHandedInHoldsUpNoOther(t *testing.T) {
	for size, refusal := range map[int]error{100: &wire.Error{Code: wire.CodeTooLarge}, batchBytes + 1: errors.New("hung up")} {
		test(t, func(t *testing.T, r *rig) {
			r.fail(errAway)
			for i, text := range []string{"a", strings.Repeat("b", size), "c"} {
				_, lease := r.hold("abc"[i])
				lease.Finish(reply(text))
			}
			r.after(time.Minute, 250)
			r.locked(func() {
				r.fault = func(request wire.WorkRequest) error {
					if slices.ContainsFunc(request.Outcomes, func(o wire.Outcome) bool { return outcomeSize(o) > 100 }) {
						return refusal
					}
					return nil
				}
			})
			r.Flush(t.Context())
			r.after(0, 8, "a reply [a]", "b retry []", "c reply [c]")
		})
	}
}

func TestOutcomeReadsWrappedErrors(t *testing.T) {
	for err, want := range map[error]wire.Outcome{
		errAway:                         {Kind: wire.OutcomeRetry, Reason: "x: away"},
		RetryAfter(-time.Hour, errAway): {Kind: wire.OutcomeRetry, Reason: "x: away", After: new(time.Duration)},
		RetryAfter(time.Hour, Permanent(errAway)):  {Kind: wire.OutcomeFail, Reason: "x: away"},
		RetryAfter(time.Hour, Snooze(time.Minute)): {Kind: wire.OutcomeSnooze, Snooze: time.Minute},
	} {
		testkit.Same(t, Outcome(nil, fmt.Errorf("x: %w", err)), want)
	}
	testkit.Must(t, RetryAfter(time.Hour, nil))
}
