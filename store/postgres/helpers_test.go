package postgres

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

const echo = "echo"

// fast polls often, but never times out, however slow the machine.
var fast = timing{interval: 100 * time.Millisecond, renewTimeout: time.Minute, serverLease: time.Minute, idle: time.Minute}

// with returns t with a change.
func (t timing) with(change func(*timing)) timing {
	change(&t)
	return t
}

var (
	shortLease = fast.with(func(t *timing) { t.serverLease = 700 * time.Millisecond })
	// noPolling never polls, so what it learns has come by notification.
	noPolling         = fast.with(func(t *timing) { t.interval, t.serverLease = time.Hour, time.Hour })
	shortRenewTimeout = fast.with(func(t *timing) { t.renewTimeout = 1500 * time.Millisecond })
)

// server is a Store whose lower-case methods fail the test on an error.
type server struct {
	*Store
	t   *testing.T
	url string
}

func start(t *testing.T, url string, timing timing) server {
	t.Helper()
	opened, err := open(t.Context(), url, store.Options{Log: testkit.Log(t)}, timing)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, opened.Close()) })
	return server{opened, t, url}
}

func jobs(key string, texts ...string) store.Submission {
	submission := store.Submission{Service: echo, Key: key}
	for _, text := range texts {
		submission.Bodies = append(submission.Bodies, testkit.Frames(text))
	}
	return submission
}

func (s server) try(submission store.Submission) store.Receipt {
	return s.Submit(s.t.Context(), []store.Submission{submission})[0]
}

func (s server) submit(submission store.Submission) []uuid.UUID {
	s.t.Helper()
	receipt := s.try(submission)
	testkit.Must(s.t, receipt.Err)
	return receipt.IDs
}

func (s server) claim(limit int) (ids []uuid.UUID) {
	s.t.Helper()
	claims, err := s.Claim(s.t.Context(), echo, limit, math.MaxInt64)
	testkit.Must(s.t, err)
	for _, claim := range claims {
		ids = append(ids, claim.Job.ID)
	}
	return ids
}

func (s server) take(request storage.ClaimRequest) []store.Claim {
	s.t.Helper()
	request.Service, request.MaxBytes = cmp.Or(request.Service, echo), math.MaxInt64
	taken, err := s.Take(s.t.Context(), request)
	testkit.Must(s.t, err)
	return taken.Claims
}

func (s server) inspect(id uuid.UUID) storage.Detail {
	s.t.Helper()
	detail, err := s.Inspect(s.t.Context(), id)
	testkit.Must(s.t, err)
	return detail
}

func (s server) settle(outcomes ...store.Outcome) {
	s.t.Helper()
	testkit.Must(s.t, s.Settle(s.t.Context(), outcomes))
}

func success(id uuid.UUID, reply string) store.Outcome {
	return store.Outcome{ID: id, Reply: testkit.Frames(reply)}
}

func (s server) forget(ids ...uuid.UUID) {
	s.t.Helper()
	testkit.Must(s.t, s.Forget(s.t.Context(), ids))
}

func (s server) job(id uuid.UUID) store.Job {
	s.t.Helper()
	job, err := s.Job(s.t.Context(), id)
	testkit.Must(s.t, err)
	return job
}

func (s server) reply(id uuid.UUID) []string {
	s.t.Helper()
	_, reply, err := s.Reply(s.t.Context(), id)
	testkit.Must(s.t, err)
	return testkit.Strings(reply)
}

func (s server) services() []store.Service {
	s.t.Helper()
	services, err := s.Services(s.t.Context())
	testkit.Must(s.t, err)
	return services
}

func (s server) await(id uuid.UUID, state store.State) (job store.Job) {
	s.t.Helper()
	testkit.Until(s.t, "the job is "+string(state), func() bool {
		job, _ = s.Job(s.t.Context(), id)
		return job.State == state
	})
	return job
}

func (s server) awaitWritable() {
	s.t.Helper()
	testkit.Until(s.t, "the store is writable", func() bool { return s.Writable(s.t.Context()) == nil })
}

// recorder counts what a listener is given: services, IDs, changes and "missed".
type recorder struct {
	t      *testing.T
	mu     sync.Mutex
	counts map[any]int
}

type cancelled uuid.UUID

type stateOf struct {
	id    uuid.UUID
	state store.State // empty when closed
}

func (s server) listen(changes bool) (e *recorder, stop func()) {
	e = &recorder{t: s.t, counts: map[any]int{}}
	listener := store.Listener{
		Ready:  func(service string) { e.add(service) },
		Missed: func() { e.add("missed") },
		Cancelled: func(ids []uuid.UUID) {
			for _, id := range ids {
				e.add(cancelled(id))
			}
		},
		Ended: func(ids []uuid.UUID) {
			for _, id := range ids {
				e.add(id)
			}
		},
	}
	if changes {
		listener.Changed = func(changes []store.Change) {
			for _, change := range changes {
				e.add(stateOf{change.Job.ID, change.Job.State})
			}
		}
	}
	return e, s.Listen(listener)
}

func (e *recorder) add(what any) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.counts[what]++
}

func (e *recorder) times(what any) int {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.counts[what]
}

// await waits for something, and forgets that it was heard.
func (e *recorder) await(what any) {
	e.t.Helper()
	testkit.Until(e.t, "a listener is called", func() bool { return e.times(what) > 0 })
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.counts, what)
}

// newUser makes a user with some attributes, and returns its name and url as that user.
func newUser(t *testing.T, url, attributes string) (name, asUser string) {
	t.Helper()
	name = fmt.Sprintf("user_%x", uuid.New().ID())
	password, _, _ := strings.Cut(strings.TrimPrefix(url, "postgres://titanic:"), "@")
	execute(t, url, `SET password_encryption = md5; CREATE USER `+name+` PASSWORD '`+password+`' `+attributes)
	return name, strings.Replace(url, "titanic:", name+":", 1)
}

// newOwner is newUser for one that owns the schema.
func newOwner(t *testing.T, url, attributes string) (name, asUser string) {
	t.Helper()
	name, asUser = newUser(t, url, attributes)
	execute(t, url, `CREATE SCHEMA titanic AUTHORIZATION `+name)
	return name, asUser
}

// connect returns a connection that lasts until the test ends.
func connect(t *testing.T, url string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return conn
}

func execute(t *testing.T, url, sql string, args ...any) {
	t.Helper()
	_, err := connect(t, url).Exec(t.Context(), sql, args...)
	testkit.Must(t, err)
}

func query[T any](t *testing.T, url, sql string, args ...any) (value T) {
	t.Helper()
	testkit.Must(t, connect(t, url).QueryRow(t.Context(), sql, args...).Scan(&value))
	return value
}

// awaitTrue waits until a query gives true.
func awaitTrue(t *testing.T, url, sql string, args ...any) {
	t.Helper()
	conn := connect(t, url)
	testkit.Until(t, sql, func() (met bool) {
		testkit.Must(t, conn.QueryRow(t.Context(), sql, args...).Scan(&met))
		return met
	})
}

// async starts work, and returns where its error will come.
func async(work func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	return done
}
