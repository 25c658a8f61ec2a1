package main

import (
	"fmt"
	"strings"
	"time"
)

// A promise is something that must hold whatever the faults.
type promise string

const (
	nothingLost    promise = "nothing acknowledged is lost"
	allFinish      promise = "every job finishes"
	rightReply     promise = "a job gets its own reply"
	replyIsFinal   promise = "the first reply is final"
	staysClosed    promise = "closed stays closed"
	keyedOnce      promise = "a keyed submit makes one job"
	uniqueIDs      promise = "jobs have different UUIDs"
	framesIntact   promise = "frames arrive intact"
	noRefusals     promise = "sound requests are not refused"
	oneHolder      promise = "a job has one live lease holder at a time"
	staysCancelled promise = "cancelled stays cancelled"
	afterParents   promise = "no job starts before its parents are done"
	inOrder        promise = "an ordered group's jobs start in order"
	resumes        promise = "service resumes after a fault"
	noCrashes      promise = "no process ends by itself"
)

type violation struct {
	promise promise
	detail  string
}

func (v violation) Error() string { return string(v.promise) + ": " + v.detail }

type checker struct {
	runs       map[string]run // by token
	holders    map[string]run // by UUID: of the runs so far, the one that was live longest
	violations []violation
}

// check compares what the clients saw with what the workers did. Job n is
// jobs[n], and runs are in the order of their starts.
func check(jobs []*job, runs []run) []violation {
	c := checker{runs: make(map[string]run, len(runs)), holders: map[string]run{}}
	for _, r := range runs {
		c.runs[r.token] = r
	}
	for _, r := range runs {
		c.checkRun(r, jobs)
	}
	owners := map[string]int{}
	for _, j := range jobs {
		if other, taken := owners[j.id()]; taken && j.id() != "" {
			c.addViolation(uniqueIDs, j, "job %d has its UUID too", other)
		}
		owners[j.id()] = j.number
		c.checkJob(j)
	}
	return c.violations
}

func (c *checker) addViolation(p promise, j *job, format string, args ...any) {
	detail := fmt.Sprintf("job %d (%s): ", j.number, j.id()) + fmt.Sprintf(format, args...)
	c.violations = append(c.violations, violation{p, detail})
}

func (c *checker) checkRun(r run, jobs []*job) {
	if r.number < 0 || r.number >= len(jobs) {
		c.violations = append(c.violations, violation{framesIntact, "run " + r.token + " is of no job that was submitted"})
		return
	}
	j := jobs[r.number]
	if r.digest != j.digest {
		c.addViolation(framesIntact, j, "run %s got other frames than were submitted", r.token)
	}
	if j.keyed && j.id() != "" && r.id != j.id() && !j.mayBeResubmitted() {
		c.addViolation(keyedOnce, j, "it also ran as %s", r.id)
	}
	if r.id == j.id() {
		c.checkTurn(r, j)
	}
	if r.liveUntil > r.started {
		last := c.holders[r.id]
		if overlap := min(last.liveUntil, r.liveUntil) - r.started; overlap > 0 {
			c.addViolation(oneHolder, j, "runs %s (%s) and %s (%s) overlapped for %v from %s", last.token, last.via, r.token, r.via,
				time.Duration(overlap), time.Unix(0, r.started).Format(time.RFC3339Nano))
		}
		if r.liveUntil > last.liveUntil {
			c.holders[r.id] = r
		}
	}
}

// mayBeResubmitted reports whether an unanswered submit could have been
// delivered after the close, when it rightly makes a new job.
func (j *job) mayBeResubmitted() bool {
	return j.unconfirmed && j.has(closing)
}

func (c *checker) checkJob(j *job) {
	var first *event
	var closeSent, gone, lost, cancelConfirmed, hasFailed bool
	for _, e := range j.events {
		if gone && (e.kind == pending || e.kind == replied || e.kind == failed) {
			c.addViolation(staysClosed, j, "it was known again after its close")
			continue
		}
		switch e.kind {
		case accepted:
			if e.text != j.id() {
				c.addViolation(keyedOnce, j, "submitting it again gave %s", e.text)
			}
		case pending:
			if first != nil {
				c.addViolation(replyIsFinal, j, "it was pending again after the reply of run %s", first.text)
			}
			if cancelConfirmed || hasFailed {
				c.addViolation(staysCancelled, j, "it was pending after its cancel")
			}
		case failed:
			hasFailed = true
			c.checkFailure(j, e)
			if first != nil {
				c.addViolation(replyIsFinal, j, "it failed after the reply of run %s", first.text)
			}
		case replied:
			if hasFailed {
				c.addViolation(staysCancelled, j, "it got the reply of run %s after it had failed", e.text)
			}
			c.checkReply(j, e)
			if first == nil {
				first = &e
			} else if e != *first {
				c.addViolation(replyIsFinal, j, "the reply of run %s replaced that of run %s", e.text, first.text)
			}
		case unknown:
			if lost = !closeSent; lost {
				c.addViolation(nothingLost, j, "it was unknown before any close")
			}
		case refused:
			c.addViolation(noRefusals, j, "the answer was %s", e.text)
		case closing:
			closeSent = true
		case closed:
			gone = true
		case cancelled:
			cancelConfirmed = true
		}
	}
	if j.id() != "" && first == nil && !hasFailed && !closeSent && !lost {
		c.addViolation(allFinish, j, "it has no reply")
	}
}

func (c *checker) checkFailure(j *job, e event) {
	if asked := j.has(cancelling) && strings.HasPrefix(e.text, "cancelled"); !asked && !j.failedWithParent(e.text) {
		c.addViolation(noRefusals, j, "it failed: %.200q", e.text)
	}
}

func (c *checker) checkReply(j *job, e event) {
	switch r, ran := c.runs[e.text]; {
	case !ran:
		c.addViolation(rightReply, j, "no worker sent the reply %q", e.text)
	case r.number != j.number:
		c.addViolation(rightReply, j, "it has the reply to job %d", r.number)
	case e.digest != r.digest:
		c.addViolation(framesIntact, j, "the reply has other frames than run %s sent", r.token)
	}
}
