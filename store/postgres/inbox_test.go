package postgres

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

var testRules = admission.Rules{MaxSize: 1000, Defaults: map[string]wire.Options{echo: {MaxAttempts: 7}}}

// serveInbox starts a server that takes in the jobs of titanic.submit().
func serveInbox(t *testing.T, url string) server {
	t.Helper()
	s := start(t, url, noPolling)
	s.SetQuotas(storage.Quotas{Services: map[string]store.Quota{"small": {Jobs: 1}}})
	s.ServeInbox(storage.Inbox{MaxSize: testRules.MaxSize, Admit: testRules.AdmitFrame})
	awaitTrue(t, url, `SELECT count(*) > 0 FROM titanic.submit_limits`)
	return s
}

// application is a connection that calls titanic.submit().
type application struct {
	t    *testing.T
	conn *pgx.Conn
}

func (a application) try(service, body, options string) (id uuid.UUID, err error) {
	err = a.conn.QueryRow(a.t.Context(), `SELECT titanic.submit($1, $2, $3::text::jsonb)`, service, []byte(body), options).Scan(&id)
	return id, err
}

func (a application) submit(body, options string) uuid.UUID {
	a.t.Helper()
	id, err := a.try(echo, body, options)
	testkit.Must(a.t, err)
	return id
}

func (a application) run(sql string) application {
	a.t.Helper()
	_, err := a.conn.Exec(a.t.Context(), sql)
	testkit.Must(a.t, err)
	return a
}

func TestSQLSubmitFollowsItsTransaction(t *testing.T) {
	t.Parallel()
	s := serveInbox(t, database(t))
	e, _ := s.listen(false)
	app := application{t, connect(t, s.url)}.run(`BEGIN`)
	undone := app.submit("body", `{"key": "k"}`)
	app.run(`ROLLBACK`)
	_, err := s.Job(t.Context(), undone)
	testkit.WantIs(t, err, store.ErrNotFound)
	testkit.Same(t, query[bool](t, s.url, nothingLeftSQL), true)

	first := app.run(`BEGIN`).submit("first", `{"key": "k", "priority": 3, "meta": {"order": "17"}}`)
	testkit.Same(t, app.submit("first", `{"key": "k"}`), first)
	second := app.submit("", `{"after": ["`+first.String()+`"], "inputs": true}`)
	app.run(`COMMIT`)
	e.await(echo) // by the notification alone
	job := s.take(storage.ClaimRequest{Limit: 9})[0].Job
	testkit.Same(t, job.ID, first)
	testkit.Same(t, fmt.Sprintf("%v %d %d %v", first.Version(), job.Priority, job.MaxAttempts, job.Meta), `VERSION_7 3 7 {"order":"17"}`)
	s.settle(success(first, "reply"))
	claim := s.take(storage.ClaimRequest{Limit: 9})[0]
	testkit.Same(t, claim.Job.ID, second)
	testkit.Same(t, testkit.Strings(claim.Body), []string{"", "reply"})

	long := strings.Repeat("x", 300)
	byWire := s.submit(jobs("wire", long))[0]
	testkit.Same(t, app.submit(long, `{"key": "wire"}`), byWire)
}

func TestSQLSubmitIsKnownToEveryCallAtOnce(t *testing.T) {
	t.Parallel()
	s := start(t, database(t), noPolling)
	s.inbox.Store(&storage.Inbox{Admit: testRules.AdmitFrame})
	ctx := t.Context()
	unannounced := func(options string) uuid.UUID {
		id := uuid.Must(uuid.NewV7())
		id[9], id[10] = 0x51, 0x53
		execute(t, s.url, `INSERT INTO titanic.inbox (id, service, options, body) VALUES ($1, 'echo', $2, 'body')`, id, []byte(options))
		return id
	}
	testkit.Same(t, s.job(unannounced(`{}`)).State, store.Pending)
	found, err := s.Cancel(ctx, []uuid.UUID{unannounced(`{}`)})
	testkit.Must(t, err)
	testkit.Same(t, found, []bool{true})
	unfinished, err := s.Unfinished(ctx, []uuid.UUID{unannounced(`{}`)})
	testkit.Must(t, err)
	testkit.Same(t, len(unfinished), 1)
	s.forget(unannounced(`{}`))
	s.submit(after(jobs("", "child"), unannounced(`{}`)))
	earlier, later := unannounced(`{"group": "g", "ordered": true}`), inGroup("g", 1)
	later.Ordered = true
	testkit.Same(t, s.inspect(s.submit(later)[0]).BlockedBy, earlier)
	testkit.Same(t, s.services()[0].Counts, store.Counts{Pending: 4, Scheduled: 2, Failed: 1})
}

func TestAnOpenTransactionHoldsUpNobody(t *testing.T) {
	t.Parallel()
	s := serveInbox(t, database(t))
	parent := s.submit(jobs("", "parent"))[0]
	slow := application{t, connect(t, s.url)}.run(`BEGIN`)
	repeated := slow.submit("body", `{"key": "k", "group": "g", "ordered": true}`)
	conflicting := slow.submit("mine", `{"key": "other"}`)
	orphan := slow.submit("body", `{"after": ["`+parent.String()+`"]}`)
	merged := slow.submit("late", `{"coalesce": "c", "gather": true}`)

	quick := application{t, connect(t, s.url)}
	winner, gatherer := quick.submit("body", `{"key": "k", "group": "g", "ordered": true}`), quick.submit("early", `{"coalesce": "c"}`)
	s.job(gatherer)
	theirs := s.submit(jobs("other", "theirs"))[0]
	s.forget(parent)
	slow.run(`COMMIT`)

	testkit.WantError(t, errors.New(s.job(conflicting).LastError), "key is in use")
	testkit.WantError(t, errors.New(s.job(orphan).LastError), "does not exist")
	request, err := s.Request(t.Context(), merged)
	testkit.Must(t, err)
	testkit.Same(t, testkit.Strings(request), []string{"early", "late"})
	testkit.Same(t, s.job(repeated).ID, repeated)
	child := quick.submit("child", `{"after": ["`+repeated.String()+`"]}`)
	testkit.Same(t, s.inspect(child).BlockedBy, winner)
	testkit.Same(t, len(s.claim(9)), 3)

	e, _ := s.listen(false)
	s.settle(success(winner, "reply"))
	e.await(repeated)
	testkit.Same(t, s.reply(repeated), []string{"reply"})
	s.forget(repeated, merged, conflicting, orphan, theirs, child)
	awaitTrue(t, s.url, nothingLeftSQL)
}

func TestSQLSubmitRefusesWhatTheWireDoes(t *testing.T) {
	t.Parallel()
	s := serveInbox(t, database(t))
	app, known := application{t, connect(t, s.url)}, s.submit(jobs("", "parent"))[0]
	values := []string{
		`null`, `true`, `0`, `1`, `-1`, `1.5`, `2147483647`, `2147483648`, `-2147483649`, `[]`, `{}`, `""`, `"x"`, `"5"`, `"done"`, `"ended"`,
		`"0"`, `"0s"`, `"90s"`, `"+5s"`, `"-5s"`, `".5h"`, `"1.h"`, `"1h 30m"`, `" 7d "`, `"10 Seconds"`, `"1M"`, `"5µs"`, `"1h30"`, `"1..s"`, `"0.1ns"`,
		`"36500d"`, `"36501d"`, `"2030-01-02T15:04:05Z"`, `"2030-01-02T15:04:05.25+02:00"`, `"2030-02-29T00:00:00Z"`, `"2028-02-29T00:00:00Z"`,
		`"2201-01-01T00:00:00Z"`, `"2030-01-02"`, `"2030-01-00T00:00:00Z"`, `"` + strings.Repeat("é", 512) + `"`, `"` + strings.Repeat("é", 513) + `"`,
		`["` + known.String() + `"]`, fmt.Sprintf(`["%X"]`, known[:]), `["x"]`, `[1]`, `[null]`,
		`{"a": "b"}`, `{"a": 1}`, `{"a": null}`, `{"": "b"}`, `{"a": "` + strings.Repeat("b", 4095) + `"}`, `{"a": "` + strings.Repeat("b", 4096) + `"}`,
	}
	frames := []string{`[]`, `null`, `5`, `{"misspelt": 1}`, `{"delay": "1s", "run_at": "2030-01-02T15:04:05Z"}`, `{"delay": "0s", "run_at": "2030-01-02T15:04:05Z"}`,
		`{"ordered": true, "group": "g"}`, `{"gather": true, "coalesce": "c"}`}
	// The wire's own message lists the options, so that a new one is tried here too.
	_, list, _ := strings.Cut(new(wire.Options).UnmarshalJSON([]byte(`{"x": 1}`)).Error(), "the options are ")
	for name := range strings.FieldsSeq(strings.NewReplacer(",", "", " and ", " ").Replace(list)) {
		for _, value := range values {
			frames = append(frames, fmt.Sprintf(`{%q: %s}`, name, value))
		}
	}
	testkit.Same(t, len(frames) > 10*len(values), true)
	for _, frame := range frames {
		_, want := testRules.AdmitFrame(echo, []byte(frame), testkit.Frames("body"))
		if _, got := app.conn.Exec(t.Context(), `SELECT titanic.check_options($1::text::jsonb)`, frame); (got == nil) != (want == nil) {
			t.Errorf("%.80s: got %v, but the wire says %v", frame, got, want)
		}
	}

	for _, service := range []string{"", "é ok", "a\nb", "a\u0085", "mmi.x", "titanic.x", strings.Repeat("s", 255), strings.Repeat("s", 256)} {
		_, err := app.try(service, "body", `{}`)
		testkit.Same(t, err == nil, wire.CheckService(service) == nil)
	}
	s.submit(store.Submission{Service: "small", Key: "k", Bodies: [][][]byte{testkit.Frames("body")}})
	for want, call := range map[string][3]string{
		"--max-size":     {echo, strings.Repeat("x", 1001), `{}`},
		"unknown or":     {echo, "body", `{"after": ["` + uuid.NewString() + `"]}`},
		"quota":          {"small", "body", `{}`},
		"different body": {"small", "other", `{"key": "k"}`},
		`option "ttl"`:   {echo, "body", `{"ttl": 5}`},
	} {
		_, err := app.try(call[0], call[1], call[2])
		testkit.WantError(t, err, want)
	}
}

func TestAnApplicationNeedsOnlyTheRightToCall(t *testing.T) {
	t.Parallel()
	s := serveInbox(t, database(t))
	role := fmt.Sprintf("app_%x", uuid.New().ID())
	execute(t, s.url, `CREATE ROLE `+role+`; GRANT USAGE ON SCHEMA titanic TO `+role)
	app := application{t, connect(t, s.url)}.run(`SET ROLE ` + role + `; SET search_path = ''; SET standard_conforming_strings = off`)
	_, err := app.try(echo, "body", `{}`)
	testkit.WantError(t, err, "permission denied for function")
	execute(t, s.url, `GRANT EXECUTE ON FUNCTION titanic.submit TO `+role)
	testkit.Same(t, s.job(app.submit("body", `{"key": "k", "ttl": "1.5h"}`)).State, store.Pending)
	_, err = app.conn.Exec(t.Context(), `SELECT FROM titanic.inbox`)
	testkit.WantError(t, err, "permission denied")
}
