package postgres

import (
	"bytes"
	"fmt"
	"log/slog"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

func TestOpenRefusesWhatWaitingCannotFix(t *testing.T) {
	t.Parallel()
	at := "@" + shared.Address
	good := "postgres://titanic:" + shared.Password + at
	host, port, _ := strings.Cut(shared.Address, ":")
	for url, want := range map[string]string{
		"postgres://titanic:secret" + at + "/postgres":                                             "authentication failed",
		"postgres://titanic:secret@" + testkit.FreeAddress(t) + "," + shared.Address + "/postgres": "authentication failed",
		"postgres://titanic" + at + "/postgres?passfile=/dev/null":                                 "password",
		"user=titanic password=secret host=" + host + " port=" + port:                              "authentication failed",
		"user=titanic password='secret host=" + host + " port=" + port:                             "not valid",
		good + "/absent":              "does not exist",
		good + "/postgres?misspelt=1": "misspelt",
		"postgres://titanic:secret" + at + "/postgres?sslmode=maybe":                                  "not valid",
		"postgres://titanic:secret" + at + "/postgres?sslmode=verify-full&sslrootcert=/absent/ca.pem": "/absent/ca.pem",
		"postgres://titanic:%zzsecret" + at + "/postgres":                                             "percent-encode",
		"postgres://localhost:1/secret" + at + "/postgres":                                            "percent-encode",
		"postgres://titanic:a@secret" + at + "/postgres":                                              "percent-encode",
	} {
		var log bytes.Buffer
		s, err := Open(t.Context(), url, store.Options{Log: slog.New(slog.NewTextHandler(&log, nil))})
		if err == nil {
			t.Errorf("%s was opened: %v", url, s.Close())
		}
		said := fmt.Sprint(err, log.String())
		if !strings.Contains(said, want) || strings.Contains(said, "secret") || strings.Contains(said, shared.Password) {
			t.Errorf("%s: got %q, want %q and no password", url, said, want)
		}
	}
}

func TestServersThatStartTogetherMakeOneSchema(t *testing.T) {
	t.Parallel()
	url := database(t)
	var group errgroup.Group
	for range 5 {
		group.Go(func() error {
			s, err := open(t.Context(), url, store.Options{Log: testkit.Log(t)}, fast)
			if err != nil {
				return err
			}
			defer func() { _ = s.Close() }()
			return server{s, t, url}.try(jobs("k", "body")).Err
		})
	}
	testkit.Must(t, group.Wait())
	testkit.Same(t, query[int](t, url, `SELECT count(*) FROM titanic.jobs`), 1)
}

func TestAPlainUserNeedsOnlyTheSchema(t *testing.T) {
	t.Parallel()
	url := database(t)
	user, plain := newUser(t, url, "")
	_, err := Open(t.Context(), plain, store.Options{})
	testkit.WantError(t, err, "must own")
	execute(t, url, `CREATE SCHEMA titanic AUTHORIZATION `+user)
	s := start(t, plain, fast)
	testkit.Same(t, s.submit(jobs("k", "body")), s.claim(1))
	_, err = s.Usage(t.Context())
	testkit.Must(t, err)
}

func TestANewerSchemaIsRefused(t *testing.T) {
	t.Parallel()
	running := start(t, database(t), fast)
	execute(t, running.url, `UPDATE titanic.version SET version = $1`, schemaVersion+1)
	_, err := Open(t.Context(), running.url, store.Options{})
	testkit.WantIs(t, err, newerSchemaError(schemaVersion+1))
	testkit.Until(t, "a running server stops serving", func() bool { return isPermanent(running.Writable(t.Context())) })
}

// The dump stands for every database that version 1 has written. Never remake it.
func TestSchemaVersion1Opens(t *testing.T) {
	t.Parallel()
	url := database(t)
	execute(t, url, testkit.ReadFile(t, "testdata/schema-1.sql"))
	s := start(t, url, fast)

	ids := s.submit(jobs("batch", "done", "failed", "running", "pending", "closed"))
	testkit.Same(t, s.reply(ids[0]), []string{"reply", "", "\x00\xff"})
	testkit.Same(t, s.job(ids[1]).LastError, "broken\x00\xff")
	s.await(ids[2], store.Pending)
	testkit.Same(t, s.claim(9), ids[2:4])
	_, err := s.Job(t.Context(), ids[4])
	testkit.WantIs(t, err, store.ErrNotFound) // the closed job
	testkit.Same(t, s.services(), []store.Service{
		{Name: echo, Counts: store.Counts{Running: 2, Done: 1, Failed: 1}, Bytes: 31},
		{Name: "later\xff", Paused: true, Counts: store.Counts{Scheduled: 1}, Bytes: 9},
	})
	tick, err := s.LastTick(t.Context(), "nightly")
	testkit.Must(t, err)
	testkit.Same(t, tick.UTC(), time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC))
	s.forget(ids...)
	s.submit(jobs("batch", "another body"))
}

func TestTheSchemaWorksUnderAPublication(t *testing.T) {
	t.Parallel()
	for name, before := range map[string]string{"new": "SELECT", "upgraded": testkit.ReadFile(t, "testdata/schema-1.sql")} {
		t.Run(name, func(t *testing.T) {
			url := shared.Database(t)
			execute(t, url, before)
			execute(t, url, `CREATE PUBLICATION everything FOR ALL TABLES`)
			s := start(t, url, fast)
			s.forget(s.submit(jobs("k", "body"))...)
			testkit.Must(t, s.foldCounts(t.Context()))
			testkit.Must(t, s.execOnOwnConn(t.Context(), reclaimScript...))
			testkit.Must(t, s.Close())

			// PostgreSQL checks a table's replica identity even if no row matches.
			changes := query[[]string](t, url, `SELECT ARRAY(
				SELECT format('UPDATE titanic.%1$I SET %2$I = %2$I WHERE false; DELETE FROM titanic.%1$I WHERE false', relname, attname)
				FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum = 1 WHERE relnamespace = 'titanic'::regnamespace AND relkind = 'r')`)
			testkit.Same(t, len(changes), query[int](t, url, `SELECT count(*) FROM pg_publication_tables WHERE schemaname = 'titanic'`))
			execute(t, url, strings.Join(changes, ";"))
			_, err := connect(t, url).Exec(t.Context(), `CREATE TABLE titanic.keyless (n integer); DELETE FROM titanic.keyless WHERE false`)
			testkit.WantError(t, err, "replica identity")
		})
	}
}

func TestAnUpgradeIsSafeToKillAndRewritesNoTable(t *testing.T) {
	t.Parallel()
	url := database(t)
	execute(t, url, testkit.ReadFile(t, "testdata/schema-1.sql"))
	const files = `SELECT ARRAY(SELECT pg_relation_filenode('titanic.' || name)::bigint FROM unnest('{jobs,requests,replies,keys}'::text[]) name)`
	before := query[[]int64](t, url, files)

	reader := connect(t, url) // holds up the upgrade's last statements
	_, err := reader.Exec(t.Context(), `BEGIN; SELECT FROM titanic.reserve`)
	testkit.Must(t, err)
	killed := async(func() error { return upgrade(t.Context(), connect(t, url)) })
	awaitTrue(t, url, `SELECT count(pg_terminate_backend(pid)) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'`)
	testkit.WantError(t, testkit.Receive(t, "the upgrade ends", killed))
	testkit.Must(t, reader.Close(t.Context()))
	testkit.Same(t, query[int](t, url, `SELECT version FROM titanic.version`), 1)

	testkit.Same(t, len(start(t, url, fast).services()), 2)
	testkit.Same(t, query[[]int64](t, url, files), before)
}

func TestADeadHostIsTriedOnlyOnce(t *testing.T) {
	t.Parallel()
	dead, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	tries := 0
	listening := async(func() error {
		for ; ; tries++ {
			conn, err := dead.Accept()
			if err != nil {
				return err
			}
			_ = conn.Close()
		}
	})
	s := start(t, strings.Replace(database(t), "@", "@"+dead.Addr().String()+",", 1), fast)
	s.submit(jobs("", "body"))
	testkit.Must(t, dead.Close())
	testkit.WantIs(t, testkit.Receive(t, "its end", listening), net.ErrClosed)
	testkit.Same(t, tries, 1)
}
