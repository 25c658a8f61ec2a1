package main

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

// operated is a server for the commands that use the HTTP API.
type operated struct {
	t *testing.T
	*servertest.Server
	jobs *tsp.Client
}

func startOperated(t *testing.T, adjust ...func(*config.Settings)) operated {
	server := servertest.Start(t, adjust...)
	jobs, err := tsp.Dial(server.Endpoint)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = jobs.Close() })
	return operated{t, server, jobs}
}

func (o operated) command(args ...string) bintest.Command {
	return bintest.Command{Args: args, Env: []string{"TITANIC_HTTP=" + o.Settings.HTTP}}
}

// print runs a command that must succeed and print each text, spacing aside.
func (o operated) print(args string, texts ...string) string {
	o.t.Helper()
	out := o.command(strings.Fields(args)...).Run(o.t).Want(o.t, 0).Stdout
	for _, text := range texts {
		if !strings.Contains(strings.Join(strings.Fields(out), " "), text) {
			o.t.Errorf("titanic %s: no %q in\n%s", args, text, out)
		}
	}
	return out
}

func (o operated) refuse(args string, status int, texts ...string) {
	o.t.Helper()
	o.command(strings.Fields(args)...).Run(o.t).Want(o.t, status, texts...)
}

func (o operated) submit(service string, n int, options tsp.Options) []tsp.ID {
	o.t.Helper()
	ids, err := o.jobs.SubmitBatch(testkit.Context(o.t), service, options, make([][]byte, n))
	testkit.Must(o.t, err)
	return ids
}

// finish has a worker answer one new job, and leave.
func (o operated) finish(service string, request, reply []string, failure error) string {
	o.t.Helper()
	ctx, cancel := context.WithCancel(testkit.Context(o.t))
	defer cancel()
	id, err := o.jobs.Submit(ctx, service, testkit.Frames(request...)...)
	testkit.Must(o.t, err)
	testkit.Must(o.t, mdpworker.Run(ctx, mdpworker.Config{Service: service, Brokers: []string{o.Endpoint}, Log: testkit.Log(o.t)},
		func(context.Context, *mdpworker.Request) ([][]byte, error) {
			cancel()
			return testkit.Frames(reply...), failure
		}))
	if _, err := o.jobs.Wait(testkit.Context(o.t), id); (err == nil) != (failure == nil) {
		o.t.Fatalf("the job ended with %v", err)
	}
	return id.String()
}

func operatedJSON[T any](o operated, args string) (value T) {
	o.t.Helper()
	testkit.Must(o.t, json.Unmarshal([]byte(o.print(args+" --json")), &value))
	return value
}

func TestStatusPauseAndResume(t *testing.T) {
	t.Parallel()
	o := startOperated(t)
	o.print("status", "ready", o.Endpoint, "No service has jobs")
	o.submit("mail", 3, tsp.Options{})
	o.submit("a/b", 2, tsp.Options{Delay: time.Hour})
	o.print("status", "a/b 0 2 0 0 0 0 - 0.0 -", "mail 0 0 3 0 0 0", "no-workers", "mail: No worker offers")

	o.print("pause mail a/b", "mail paused", "a/b paused")
	o.refuse("pause mial", 0, "check its spelling")
	o.refuse("pause other titanic.reply", exitUsage, "Titanic's own")
	o.Restart()
	if services := operatedJSON[api.Status](o, "status mail").Services; len(services) != 1 || !services[0].Paused {
		t.Errorf("after a restart: %+v", services)
	}
	o.print("resume mail --json", `{"services":[{"service":"mail","service_ref":"mail","paused":false}]}`)
	if out := o.print("status", "mial"); strings.Contains(out, "other") {
		t.Errorf("a refused command paused a service:\n%s", out)
	}
}

func TestStatusWatchRidesOutARestart(t *testing.T) {
	t.Parallel()
	o := startOperated(t)
	watch := o.command("status", "--watch", "--interval", "20ms", "--json").Start(t)
	watch.Await(`"services":[]`)
	o.Stop()
	watch.Await("cannot reach")
	o.Restart()
	o.print("pause mail")
	watch.Await(`"mail"`)
	for line := range strings.Lines(watch.Stop().Want(t, 0).Stdout) {
		if !json.Valid([]byte(line)) {
			t.Errorf("not JSON: %q", line)
		}
	}
}

func TestJobsListing(t *testing.T) {
	t.Parallel()
	o := startOperated(t)
	o.print("jobs --json", `{"jobs":[]}`)
	o.refuse("jobs", 0, "No jobs match")
	ids := o.submit("mail", api.MaxPage+5, tsp.Options{MaxAttempts: 3})
	o.submit("other", 1, tsp.Options{Delay: time.Hour})

	o.print("jobs mail -n 1", "UUID SERVICE STATE", ids[0].String()+" mail pending 0/3")
	o.refuse("jobs", 0, "--all")
	if n := strings.Count(o.print("jobs --all --quiet"), "\n"); n != len(ids)+1 {
		t.Errorf("--all listed %d", n)
	}
	page := operatedJSON[api.Page](o, "jobs --service mail --state pending --limit 1002")
	rest := operatedJSON[api.Page](o, "jobs mail --state pending --cursor "+page.Next)
	if len(page.Jobs) != 1002 || len(rest.Jobs) != 3 || rest.Jobs[2].ID != ids[len(ids)-1] || rest.Next != "" {
		t.Errorf("listed %d and then %+v", len(page.Jobs), rest)
	}
	for _, args := range []string{"--state dead", "--state=", "--service=", "a --service b", "-n 0", "--all -n 1", "-q --json", "--cursor junk"} {
		o.refuse("jobs "+args, exitUsage)
	}
}

func TestShowAndRetry(t *testing.T) {
	t.Parallel()
	o := startOperated(t)
	long := strings.Repeat("\xff", 5000)
	done := o.finish("mail", []string{"hello", "", long}, []string{"sent"}, nil)
	failed := o.finish("mail", []string{"x"}, nil, mdpworker.Permanent(errors.New("no such mailbox")))
	later := o.submit("mail", 1500, tsp.Options{Delay: time.Hour})
	unknown := uuid.Max.String()

	o.print("show "+done, "State done", "Request frame 0, 5 bytes hello", "frame 1, 0 bytes", "--frame request/2", "ff ff ff", "Reply frame 0, 4 bytes sent")
	o.print("show "+failed, "State failed", "Attempts 1", "Last error no such mailbox")
	if job := operatedJSON[api.Detail](o, "show "+done); job.Request.Count != 3 || job.State != tsp.StateDone {
		t.Errorf("got %+v", job.Job)
	}
	if out := o.print("show --frame request/2 " + done); out != long {
		t.Errorf("the frame has %d bytes", len(out))
	}
	o.refuse("show --frame request/3 "+done, exitError, "no such frame")
	o.refuse("show --frame 3 "+done, exitUsage)
	o.refuse("show --frame reply/0 "+failed, exitFailed, "no such mailbox")
	o.refuse("show --frame reply/0 "+later[0].String(), exitPending)
	o.refuse("show "+unknown, exitUnknown)
	o.refuse("show junk", exitUsage, "not a UUID")

	o.print("retry "+failed, failed+" mail pending 1")
	o.refuse("retry "+done, exitError, "is done")
	o.refuse("retry "+unknown+" "+later[0].String(), exitUnknown)
	o.print("retry --state scheduled --service other", "Retried 0 jobs")
	o.print("retry --state scheduled --json", `{"count":1499}`)
	for _, args := range []string{"", "--service mail", "--state done", "--state failed " + done, done + " junk"} {
		o.refuse("retry "+args, exitUsage)
	}
}

func TestOperatorOutputIsSafeForTerminals(t *testing.T) {
	t.Parallel()
	o := startOperated(t)
	const name, reason = "s\u202e\xff", "\x1b[2J\u009b\x7f\r\t\u202e\U000e0041"
	id := o.finish(name, []string{reason, "text\r\u202e"}, nil, mdpworker.Permanent(errors.New(reason)))
	for _, args := range []string{"status", "jobs", "show " + id, "pause " + name} {
		for _, out := range []string{o.print(args, `s\u202e\xff`), o.print(args+" --json", "s%E2%80%AE%FF")} {
			if !utf8.ValidString(out) || strings.ContainsFunc(out, func(r rune) bool { return unicode.IsControl(r) && r != '\n' || r == '\u202e' }) {
				t.Errorf("titanic %s printed %q", args, out)
			}
		}
	}
	if got := operatedJSON[api.Detail](o, "show "+id).LastError; got != reason {
		t.Errorf("the JSON means %q", got)
	}
}

func TestOperatorErrorsNameTheRemedy(t *testing.T) {
	t.Parallel()
	o := startOperated(t, func(s *config.Settings) { s.HTTPToken = "sesame" })
	o.refuse("status", exitError, "needs a token", "TITANIC_HTTP_TOKEN")
	o.refuse("status --watch --http-token wrong", exitError, "refused the token")
	o.print("status --http-token sesame --http "+o.URL, "ready")
	o.refuse("status --http off", exitUsage, "off")
	o.refuse("status --http "+strings.TrimPrefix(o.Endpoint, "tcp://"), exitError, "not at the broker")
	o.refuse("jobs --http "+servertest.StartBroker(t).URL, exitError, "broker alone")
	o.Stop()
	o.refuse("pause mail", exitError, "cannot reach", o.URL)
}

func TestOperatorCompletion(t *testing.T) {
	t.Parallel()
	o := startOperated(t)
	for _, service := range []string{"mail", "maps/tiles", "other", "ma$(date)"} {
		o.submit(service, 1, tsp.Options{})
	}
	o.print("pause mail")
	complete := func(line, want string) {
		t.Helper()
		out := o.command(append([]string{"__complete"}, strings.Split(line, " ")...)...).Run(t).Want(t, 0).Stdout
		if got := strings.Join(strings.Fields(out), " "); got != strings.TrimSpace(want+" :4") {
			t.Errorf("%q completes to %q, want %q", line, got, want)
		}
	}
	complete("status ma", "mail maps/tiles")
	complete("pause other ", "maps/tiles")
	complete("resume ", "mail")
	complete("jobs --service o", "other")
	complete("retry --state ", "failed scheduled")
	o.Stop()
	complete("jobs ", "")
}
