package main

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

func TestStatusPauseAndResume(t *testing.T) {
	r := newRig(t)
	r.print("status", "ready", r.Endpoint, "No service has jobs")
	r.submitMany("mail", 3, tsp.Options{})
	r.submitMany("a/b", 2, tsp.Options{Delay: time.Hour})
	r.print("status", "a/b 0 2 0 0 0 0 - 0.0 -", "mail 0 0 3 0 0 0", "no-workers", "mail: No worker offers")

	r.print("pause mail a/b", "mail paused", "a/b paused")
	r.refuse("pause mial", 0, "check its spelling")
	r.refuse("pause other titanic.reply", exitUsage, "Titanic's own")
	r.Restart()
	if services := printedJSON[api.Status](r, "status mail").Services; len(services) != 1 || !services[0].Paused {
		t.Errorf("after a restart: %+v", services)
	}
	r.print("resume mail --json", `{"services":[{"service":"mail","service_ref":"mail","paused":false}]}`)
	if out := r.print("status", "mial"); strings.Contains(out, "other") {
		t.Errorf("a refused command paused a service:\n%s", out)
	}
}

func TestStatusWatchSurvivesARestart(t *testing.T) {
	r := newRig(t)
	watch := r.start("", "status", "--watch", "--interval", "20ms", "--json")
	watch.Await(`"services":[]`)
	r.Stop()
	watch.Await("cannot reach")
	r.Restart()
	r.print("pause mail")
	watch.Await(`"mail"`)
	for line := range strings.Lines(watch.Stop().Want(t, 0).Stdout) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %q", line)
		}
	}
}

func TestJobsListing(t *testing.T) {
	r := newRig(t)
	r.print("jobs --json", `{"jobs":[]}`)
	r.refuse("jobs", 0, "No jobs match")
	ids := r.submitMany("mail", api.MaxPage+5, tsp.Options{MaxAttempts: 3})
	r.submitMany("other", 1, tsp.Options{Delay: time.Hour})

	r.print("jobs mail -n 1", "UUID SERVICE STATE", ids[0].String()+" mail pending 0/3")
	r.refuse("jobs", 0, "--all")
	testkit.Same(t, strings.Count(r.print("jobs --all --quiet"), "\n"), len(ids)+1)
	page := printedJSON[api.Page](r, "jobs --service mail --state pending --limit 1002")
	rest := printedJSON[api.Page](r, "jobs mail --state pending --cursor "+page.Next)
	if len(page.Jobs) != 1002 || len(rest.Jobs) != 3 || rest.Jobs[2].ID != ids[len(ids)-1] || rest.Next != "" {
		t.Errorf("listed %d and then %+v", len(page.Jobs), rest)
	}
	for _, args := range []string{"--state dead", "--state=", "--service=", "a --service b", "-n 0", "--all -n 1", "-q --json", "--cursor junk"} {
		r.refuse("jobs "+args, exitUsage)
	}
}

func TestShowAndRetry(t *testing.T) {
	r := newRig(t)
	long := strings.Repeat("\xff", 5000)
	done := r.finish("mail", []string{"hello", "", long}, []string{"sent"}, nil)
	failed := r.finish("mail", []string{"x"}, nil, mdpworker.Permanent(errors.New("no such mailbox")))
	later := r.submitMany("mail", 1500, tsp.Options{Delay: time.Hour})
	unknown := uuid.Max.String()

	r.print("show "+done, "State done", "Request frame 0, 5 bytes hello", "frame 1, 0 bytes", "--frame request/2", "ff ff ff", "Reply frame 0, 4 bytes sent")
	r.print("show "+failed, "State failed", "Attempts 1", "Last error no such mailbox", "History ATTEMPT WORKER", "failed no such mailbox")
	if job := printedJSON[api.Detail](r, "show "+done); job.Request.Count != 3 || job.State != tsp.StateDone {
		t.Errorf("got %+v", job.Job)
	}
	testkit.Same(t, r.print("show --frame request/2 "+done), long)
	r.refuse("show --frame request/3 "+done, exitError, "no such frame")
	r.refuse("show --frame 3 "+done, exitUsage)
	r.refuse("show --frame reply/0 "+failed, exitFailed, "no such mailbox")
	r.refuse("show --frame reply/0 "+later[0].String(), exitPending)
	r.refuse("show "+unknown, exitUnknown)
	r.refuse("show junk", exitUsage, "not a UUID")

	r.print("retry "+failed, failed+" mail pending 1")
	r.refuse("retry "+done, exitError, "is done")
	r.refuse("retry "+unknown+" "+later[0].String(), exitUnknown)
	r.print("retry --state scheduled --service other", "Retried 0 jobs")
	r.print("retry --state scheduled --json", `{"count":1499,"never_tried":1499}`)
	for _, args := range []string{"", "--service mail", "--state done", "--state failed " + done, done + " junk"} {
		r.refuse("retry "+args, exitUsage)
	}
}

func TestHeldJobsAreShown(t *testing.T) {
	r := newRig(t, func(s *config.Settings) {
		s.Services = map[string]config.Service{"db": {Backoff: time.Hour, MaxBackoff: time.Hour}}
	})
	r.worker("db", "echo checkpoint row 5 >&3; sleep 60", "--name", "w1", "--grace", "1ms")
	uuid := r.submit("db", "x", "--timeout", "1s")
	testkit.Until(t, "the job is held", func() bool { return strings.Contains(r.print("jobs"), ",held") })
	r.print("show "+uuid, "Held by w1", "Checkpoint row 5", "History", "1 w1", "timeout")
	r.print("status", "db: Workers still hold 1 attempt")
}

func TestOperatorOutputIsSafeForTerminals(t *testing.T) {
	r := newRig(t)
	const name, reason = "s\u202e\xff", "\x1b[2J\u009b\x7f\r\t\u202e\U000e0041"
	id := r.finish(name, []string{reason, "text\r\u202e"}, nil, mdpworker.Permanent(errors.New(reason)))
	for _, args := range []string{"status", "jobs", "show " + id, "pause " + name} {
		for _, out := range []string{r.print(args, `s\u202e\xff`), r.print(args+" --json", "s%E2%80%AE%FF")} {
			if !utf8.ValidString(out) || strings.ContainsFunc(out, func(r rune) bool { return unicode.IsControl(r) && r != '\n' || r == '\u202e' }) {
				t.Errorf("titanic %s printed %q", args, out)
			}
		}
	}
	testkit.Same(t, printedJSON[api.Detail](r, "show "+id).LastError, reason)
}

func TestOperatorErrorsNameTheRemedy(t *testing.T) {
	r := newRig(t, func(s *config.Settings) { s.HTTPToken = "sesame" })
	r.refuse("status", exitError, "needs a token", "TITANIC_HTTP_TOKEN")
	r.refuse("status --watch --http-token wrong", exitError, "refused the token")
	r.print("status --http-token sesame --http "+r.URL, "ready")
	r.refuse("status --http off", exitUsage, "off")
	r.refuse("status --http "+strings.TrimPrefix(r.Endpoint, "tcp://"), exitError, "not at the broker")
	r.refuse("jobs --http "+servertest.StartBroker(t).URL, exitError, "broker alone")
	r.Stop()
	r.refuse("pause mail", exitError, "cannot reach", r.URL)
}

func TestOperatorCompletion(t *testing.T) {
	r := newRig(t)
	for _, service := range []string{"mail", "maps/tiles", "other", "ma$(date)"} {
		r.submitMany(service, 1, tsp.Options{})
	}
	r.print("pause mail")
	complete := func(line, want string) {
		t.Helper()
		out := r.run(strings.Split("__complete "+line, " ")...).Want(t, 0).Stdout
		testkit.Same(t, strings.Join(strings.Fields(out), " "), strings.TrimSpace(want+" :4"))
	}
	complete("status ma", "mail maps/tiles")
	complete("pause other ", "maps/tiles")
	complete("resume ", "mail")
	complete("jobs --service o", "other")
	complete("retry --state ", "failed scheduled")
	r.Stop()
	complete("jobs ", "")
}
