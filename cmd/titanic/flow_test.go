package main

import (
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/tsp"
)

func TestFlow(t *testing.T) {
	r := newRig(t, func(s *config.Settings) { s.Freelance = []string{testkit.AnyPort} })
	const file = `
key: k
jobs:
  - {name: a, service: s, frames: bad}
  - {service: s, frames: next, options: {after: a}}
  - {service: s, frames: tidy, options: {after: a, when: ended}}`
	flow := func(text string, flags ...string) bintest.Result {
		return r.start(text, append([]string{"flow", "-"}, flags...)...).Wait()
	}
	flow(file+"\n  - {service: s, frames: x, options: {after: b}}").Want(t, exitUsage, "stdin:7", `"b"`)
	flow(file+"\n  - {service: s, frames: x, options: {after: "+noSuchJob+"}}").Want(t, exitError, `"after"`, noSuchJob)
	testkit.WantText(t, flow(file, "--check").Want(t, 0).Stdout, `"when":"ended"`)
	r.refuse("flow absent.yaml", exitError, "no such file")
	r.refuse("submit s x --after-file absent.txt", exitError, "no such file")
	r.print("jobs --json", `{"jobs":[]}`)

	printed := flow(file).Want(t, 0).Stdout
	uuids := strings.Fields(printed)
	r.prints(flow(file, "--freelance", r.Freelance), printed)
	flow(file+"\n  - {service: s, frames: x}").Want(t, exitError, `"key"`)
	flow(file, "--wait", "50ms").Want(t, exitPending, uuids[2])
	r.worker("s", `read -r word; [ "$word" != bad ] || exit 65; printf "$word"`)
	testkit.Same(t, flow(file, "--wait").Want(t, exitFailed, "a: job "+uuids[0], "2 of 3 jobs failed").Stdout, "\ntidy\n")
}

func TestShowSaysWhatAJobWaitsFor(t *testing.T) {
	r := newRig(t)
	head := r.submit("s", "a", "--group", "g", "--ordered")
	second := r.submit("s", "b", "--group", "g", "--ordered", "--meta", "order=17")
	last := strings.TrimSpace(r.start(head+"\r\n"+second, "submit", "s", "c", "--after-file", "-", "--inputs").Wait().Want(t, 0).Stdout)
	r.print("show "+second, "State scheduled", "Blocked by "+head, "Group g (ordered)", "Meta order=17")
	r.print("show "+last, "Waits for 2 of 2 jobs to be done", head, second)
	r.print("jobs", last+" s scheduled,blocked")
	testkit.Same(t, r.status(second).BlockedBy.String(), head)
	if status := r.status(last); status.State != tsp.StateScheduled || status.Awaited != 2 || status.WaitingFor.Len() != 2 {
		t.Errorf("the status is %+v", status)
	}
}
