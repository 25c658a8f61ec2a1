package main

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/mdpworker"
)

func TestJobsAreFoundAndChangedByFilters(t *testing.T) {
	r := newRig(t)
	var failed []string
	for _, reason := range []string{"no order 1", "disk full", "no order 2"} {
		failed = append(failed, r.finish("mail", []string{"x"}, nil, mdpworker.Permanent(errors.New(reason))))
	}
	id := r.submit("mail", "to ann", "--key", "k1", "--group", "g1", "--meta", "user=ann", "--delay", "900d")
	for _, filter := range []string{"--key k1", "--group g1", "--meta user=ann"} {
		r.print("jobs "+filter, id+" mail scheduled", "k1 g1 to ann")
	}
	r.print("jobs -n 1", failed[2])
	r.print("jobs --state failed -n 1 --quiet", failed[0])
	r.print("jobs --error DISK", failed[1])
	r.print("failures mail", "REASON JOBS", failed[2]+" no order #")
	reason := printedJSON[api.Failures](r, "failures -n 1").Reasons[0].ID
	r.print("close --state failed --dry-run --reason "+reason, "Would close 2 jobs")
	r.print("retry --reason "+reason, "Retried 2 jobs")
	r.print("retry --retrying", "Retried 0 jobs")
	r.refuse("retry --state scheduled --dry-run", 0, "would start 1 never-tried job")
	r.print("cancel --retrying", "Cancelled 2 jobs")
	for _, args := range []string{"close", "close --key=", "close --key k1 " + id, "close --dry-run " + id, "retry --dry-run " + id,
		"close --key k1 --broker " + r.Endpoint, "cancel --state done", "close --retrying=false", "jobs --meta user"} {
		r.refuse(args, exitUsage)
	}
	r.print("close --meta user=ann --json", `{"count":1}`)
}

func TestAWaitSaysWhyItLasts(t *testing.T) {
	r := newRig(t, func(s *config.Settings) {
		s.Services = map[string]config.Service{"db": {Backoff: time.Hour, MaxBackoff: time.Hour}}
	})
	wait := r.start("", "submit", "db", "x", "--wait")
	wait.Await(`the service "db" has no worker`)
	r.worker("db", "echo locked >&2; exit 1")
	wait.Await("is being retried, as attempt 1 failed")
	testkit.Same(t, wait.Stop().Want(t, exitPending, "locked").Stdout, "")
}

func TestLinesForWhileReadAndARepeatedKey(t *testing.T) {
	r := newRig(t)
	r.worker("loop", `while read -r line; do [ "$line" != bad ] || exit 65; echo "<$line>"; done`)
	submit := func(texts ...string) []string {
		return strings.Fields(r.start("a\rbad\rc\rd\r", "submit", "loop", "--lines", "--newline", "--key", "k").Wait().Want(t, 0, texts...).Stdout)
	}
	ids := submit()
	all := r.run(append([]string{"reply", "--wait"}, ids...)...).Want(t, exitFailed, ids[1])
	testkit.Same(t, all.Stdout, "<a>\n\n<c>\n<d>\n")
	r.print("close " + ids[2])
	testkit.Same(t, submit("1 of its jobs has failed", ids[1], "1 of its jobs is closed"), ids)

	id := r.submit("loop", "bad\n", "--key", "one")
	r.refuse("reply --wait "+id, exitFailed)
	r.run("submit", "loop", "bad\n", "--key", "one").Want(t, 0, "was used before", id)
	r.refuse("submit loop x --newline", exitUsage, "--lines")
}
