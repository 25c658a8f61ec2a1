package postgres

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/store"
)

// startLogged is start for a test that reads the log.
func startLogged(t *testing.T, url string, timing timing) (server, *testkit.Buffer) {
	t.Helper()
	log := new(testkit.Buffer)
	opened, err := open(t.Context(), url, store.Options{Log: slog.New(slog.NewTextHandler(log, nil))}, timing)
	testkit.Must(t, err)
	t.Cleanup(func() { testkit.Must(t, opened.Close()) })
	return server{opened, t, url}, log
}

// keepBusy makes more calls at once than a pool has connections, until stop. None may fail.
func (s server) keepBusy() (stop func()) {
	return testkit.Background(s.t, func(ctx context.Context) error {
		var group errgroup.Group
		for range 2 * defaultConnections {
			group.Go(func() (err error) {
				for err == nil && ctx.Err() == nil {
					err = s.write(context.WithoutCancel(ctx), statement(`SELECT pg_sleep(0.02)`))
				}
				return err
			})
		}
		if err := group.Wait(); err != nil {
			s.t.Error(err)
		}
		return nil
	})
}

func awaitText(t *testing.T, log *testkit.Buffer, text string) {
	t.Helper()
	testkit.Until(t, "the log says "+text, func() bool { return strings.Contains(log.String(), text) })
}

func TestCallsShareTheConnectionsThatTheDatabaseAllows(t *testing.T) {
	t.Parallel()
	for name, limited := range map[string]func(t *testing.T, url string) string{
		"a role's limit": func(t *testing.T, url string) string {
			_, asUser := newOwner(t, url, "CONNECTION LIMIT 5")
			return asUser
		},
		"PgBouncer's pool": func(t *testing.T, url string) string {
			return strings.Replace(url, shared.Address, shared.PgBouncer(t, nil, "default_pool_size = 5"), 1) + "&connect_timeout=1"
		},
		"PgBouncer's clients": func(t *testing.T, url string) string {
			return strings.Replace(url, shared.Address, shared.PgBouncer(t, nil, "max_client_conn = 5"), 1)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			direct := database(t)
			url := limited(t, direct)
			busy, log := startLogged(t, url, fast)
			busy.awaitWritable()
			stop := busy.keepBusy()
			awaitText(t, log, "gave no further connection")
			id := busy.submit(jobs("", "body"))[0]

			late := start(t, url, fast) // the busy server makes room
			late.await(id, store.Pending)
			stop()
			testkit.Must(t, late.Close())
			awaitTrue(t, direct, `SELECT count(*) = 2 FROM pg_stat_activity WHERE application_name = $1`, busy.name)
		})
	}
}

func TestTwoConnectionsAreEnough(t *testing.T) {
	t.Parallel()
	direct := database(t)
	user, url := newOwner(t, direct, "CONNECTION LIMIT 1")
	s := start(t, url, fast)
	testkit.WantError(t, s.Writable(t.Context()), "too many connections")
	execute(t, direct, `ALTER ROLE `+user+` CONNECTION LIMIT 2`)
	s.awaitWritable()
	backend := func() int {
		pid, err := readValue[int](t.Context(), s.Store, `SELECT pg_backend_pid()`)
		testkit.Must(t, err)
		return pid
	}
	before := backend()

	abandoned := errors.New("abandoned")
	testkit.WantIs(t, s.commit(t.Context(), func(tx *transaction) error { return errors.Join(tx.flush(), abandoned) }), abandoned)
	testkit.Must(t, s.execOnOwnConn(t.Context(), reclaimScript...))
	s.submit(jobs("", "body")) // which the lock of reclaimScript would refuse
	testkit.Same(t, backend(), before)

	// With none left, a call waits for a new one.
	testkit.Must(t, s.read(t.Context(), func(ctx context.Context, conn *pgx.Conn) (bool, error) { return false, conn.Close(ctx) }))
	s.submit(jobs("", "body"))
}

func TestARotatedPasswordFileIsReadAgain(t *testing.T) {
	t.Parallel()
	direct := database(t)
	user, url := newOwner(t, direct, "")
	file := filepath.Join(t.TempDir(), "pgpass")
	write := func(password string) {
		testkit.Must(t, os.WriteFile(file+".new", fmt.Appendf(nil, "%s:*:%s:%s\n", shared.Address, user, password), 0o600))
		testkit.Must(t, os.Rename(file+".new", file))
	}
	write(shared.Password)
	// Each host has its own line, and the first has none.
	url = strings.Replace(url, ":"+shared.Password+"@", "@"+testkit.FreeAddress(t)+",", 1) + "&passfile=" + file
	s, log := startLogged(t, url, fast)

	execute(t, direct, `ALTER ROLE `+user+` PASSWORD 'second'`)
	stop := s.keepBusy()
	awaitText(t, log, "authentication failed")
	write("second")
	awaitTrue(t, direct, `SELECT count(*) > 5 FROM pg_stat_activity WHERE application_name = $1`, s.name)
	stop()

	execute(t, direct, `ALTER ROLE `+user+` PASSWORD 'third'`)
	execute(t, direct, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = $1`, user)
	testkit.Until(t, "the server cannot log in", func() bool { return isPermanent(s.Writable(t.Context())) })
	write("third")
	s.awaitWritable()
}

func TestPgBouncersTransactionModeIsRefusedAndLeftClean(t *testing.T) {
	t.Parallel()
	for _, settings := range [][]string{
		{"pool_mode = transaction", "default_pool_size = 1"},
		{"pool_mode = transaction", "default_pool_size = 3"},
		{"pool_mode = transaction", "default_pool_size = 2", "server_round_robin = 1"},
		{"pool_mode = transaction", "default_pool_size = 3", "server_round_robin = 1"},
		{"pool_mode = statement", "default_pool_size = 1"},
	} {
		t.Run(strings.Join(settings, ","), func(t *testing.T) {
			t.Parallel()
			url := strings.Replace(database(t), shared.Address, shared.PgBouncer(t, nil, settings...), 1)
			// Queries that overlap reach all the backends that the pooler may have.
			backends := func() map[string]bool {
				const state = `SELECT concat_ws(' ', pg_backend_pid(), pg_sleep(0.05), ARRAY(SELECT pg_listening_channels()),
					ARRAY(SELECT name FROM pg_prepared_statements), ARRAY(SELECT name || setting FROM pg_settings WHERE source = 'session'))`
				found, size := map[string]bool{}, int(settings[1][len(settings[1])-1]-'0')
				testkit.Until(t, "every backend has answered", func() bool {
					var answers []<-chan error
					states := make([]string, size)
					for i := range size {
						conn := connect(t, url)
						answers = append(answers, async(func() error {
							return conn.QueryRow(t.Context(), state, pgx.QueryExecModeSimpleProtocol).Scan(&states[i])
						}))
					}
					for i, answer := range answers {
						testkit.Must(t, <-answer)
						found[states[i]] = true
					}
					return len(found) >= size
				})
				return found
			}
			before := backends()
			_, err := open(t.Context(), url+"&application_name=mine", store.Options{}, fast)
			testkit.WantError(t, err, "transaction or statement mode", "pool_mode = session")
			testkit.Same(t, backends(), before)
		})
	}
}

func TestEverythingWorksThroughPgBouncersSessionMode(t *testing.T) {
	t.Parallel()
	url := strings.Replace(database(t), shared.Address, shared.PgBouncer(t, nil, "server_round_robin = 1"), 1)
	a, b := start(t, url, noPolling), start(t, url, noPolling)
	heard, _ := b.listen(false)
	a.awaitInterest(wantsWakeups)
	ids := a.submit(jobs("", "body"))
	heard.await(echo)
	testkit.Same(t, b.claim(1), ids)
	testkit.Must(t, b.Close())
	testkit.Same(t, a.claim(1), ids)
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Millisecond)
	defer cancel()
	testkit.WantIs(t, a.write(ctx, statement(`SELECT pg_sleep(60)`)), context.DeadlineExceeded)
	a.awaitWritable()
}
