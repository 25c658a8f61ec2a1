package dispatcher

import (
	"cmp"
	"time"

	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// attempt is one claim, on its way to a worker or with one.
type attempt struct {
	id     link.RequestID
	job    store.Job
	target *target
	index  int // in the exchange's inFlight

	timeout    time.Duration // the job's or its service's, or zero if none is set
	sentAt     instant
	ahead      int     // requests in flight when it was sent
	replies    int     // the target's count of replies when it was sent
	clockStart instant // when its timeout started to count, or never
	beganAt    instant // when its time limit started to count, or never while that follows clockStart
	taken      bool    // a worker is known to have had it
	late       bool    // it is no longer its job's attempt; clockStart is then since when

	worker    string
	named     bool // the store has been told of its worker
	progress  string
	heardAt   instant         // when its worker last showed that it lives
	hasTicket bool            // its worker can renew it, and reply after a reconnection
	adopted   bool            // this server did not send it
	stop      wire.StopReason // what its worker is told, if anything
	toldStop  bool
	jobEnded  bool // its job has ended or been closed
	lastHope  bool // its job has run out of attempts, and only a late reply can save it

	// A worker that has shown life is alive while it beats, and until its lease ends.
	showedLife, beating bool
	lease               time.Duration
	leaseEnds           instant
	disconnected        bool // its worker's connection closed, and nothing has come since

	waiting *waitingRetry // while it waits for another worker of the exchange
}

func (a *attempt) ticket() wire.Ticket { return ticketOf(&a.job) }

func ticketOf(job *store.Job) wire.Ticket { return wire.Ticket{ID: wire.ID(job.ID), Token: job.Token} }

// began is when a worker got the attempt, as far as is known, or never.
func (a *attempt) began() instant { return min(a.beganAt, a.clockStart) }

// silentAt is when a worker that has shown life counts as gone, or never.
func (a *attempt) silentAt() instant {
	if !a.showedLife || a.beating {
		return never
	}
	return a.leaseEnds
}

func (a *attempt) timeLimitAt() instant {
	if a.job.TimeLimit == 0 || a.began() == never || a.interrupted() || !a.taken && a.target.reports() {
		return never
	}
	return after(a.began(), a.job.TimeLimit)
}

// interrupted reports whether the worker is to stop, and not only to know that it is late.
func (a *attempt) interrupted() bool {
	return a.stop == wire.StopCancelled || a.stop == wire.StopTimeLimit
}

// overdueUntil is until when a late attempt is known to be still running.
func (a *attempt) overdueUntil() instant {
	if !a.showedLife && (!a.taken || !a.target.reports()) {
		return 0
	}
	return min(a.clockStart+maxOverdue, a.silentAt())
}

// showLife notes a sign that the worker has the attempt and is alive.
func (a *attempt) showLife(now instant) {
	if !a.taken && !a.late {
		a.clockStart = min(a.clockStart, now)
	}
	a.taken, a.showedLife, a.disconnected, a.heardAt = true, true, false, now
}

// renewLease makes the lease last from now.
func (a *attempt) renewLease(lease time.Duration, now instant) {
	a.showLife(now)
	a.hasTicket, a.lease = true, cmp.Or(lease, a.lease, wire.DefaultLease)
	a.leaseEnds = now + a.lease
}

// restartClock gives an attempt that is making progress its whole timeout again.
func (a *attempt) restartClock(now instant) {
	if !a.late && a.clockStart != never {
		a.beganAt, a.clockStart = a.began(), now
	}
}

// after adds a duration that a user chose, which may be centuries.
func after(at instant, d time.Duration) instant { return at + min(d, never-at) }
