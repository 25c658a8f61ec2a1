package postgres

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

var remakeDump = flag.Bool("remake-dump", false, "write the dump of the current schema; never do so once it is released")

// relatedJobs are the submissions in the dump of version 2. Their keys find them again.
func relatedJobs() (flow storage.Flow, ordered, merged store.Submission) {
	flow = chain(2)
	flow.Key, flow.Jobs[1].Inputs = "flow", true
	ordered, merged = inGroup("g", 2), jobs("merged", "1", "2")
	ordered.Key, ordered.Ordered, ordered.Priority, ordered.Meta = "ordered", true, 5, wire.NewMeta(map[string]string{"order": "17"})
	merged.Coalesce, merged.Gather, merged.TimeLimit = "c", true, time.Minute
	return flow, ordered, merged
}

func writeDump(t *testing.T) {
	s := start(t, database(t), noPolling)
	flow, ordered, merged := relatedJobs()
	id := s.submit(ordered)[0]
	s.claim(1)
	s.settle(store.Outcome{ID: id, Attempt: 1, Verdict: store.Retry, Reason: "once", Worker: "first"})
	token := s.take(storage.ClaimRequest{Limit: 1})[0].Job.Token
	s.renewal(storage.Renewal{ID: id, Token: token, Worker: "second", Lease: 12 * time.Hour, Checkpoint: new("row 5")})
	parent := s.flow(flow)[0]
	s.settle(success(parent, "reply"))
	s.forget(parent)
	s.submit(merged)
	testkit.Must(t, s.SetValue(t.Context(), "name", []byte("value")))
	testkit.Must(t, s.Close())
	execute(t, s.url, `SELECT titanic.submit('echo', 'by SQL', '{"key": "inbox"}'); TRUNCATE titanic.reserve`)

	dump, err := exec.CommandContext(t.Context(), "pg_dump", "--inserts", "--no-owner", s.url).Output()
	testkit.Must(t, err)
	dump = regexp.MustCompile(`(?m)^(--|\\).*\n`).ReplaceAll(dump, nil)
	dump = regexp.MustCompile(`\n{3,}`).ReplaceAll(dump, []byte("\n\n"))
	header := fmt.Appendf(nil, "-- A database of schema version %d, as writeDump leaves it.", schemaVersion)
	testkit.Must(t, os.WriteFile(fmt.Sprintf("testdata/schema-%d.sql", schemaVersion), append(header, dump...), 0o600))
}

// The dump stands for every database that version 2 has written.
func TestSchemaVersion2Opens(t *testing.T) {
	t.Parallel()
	if *remakeDump {
		writeDump(t)
	}
	url := database(t)
	execute(t, url, testkit.ReadFile(t, "testdata/schema-2.sql"))
	s := serveInbox(t, url)
	flow, ordered, merged := relatedJobs()
	s.await(application{t, connect(t, url)}.submit("by SQL", `{"key": "inbox"}`), store.Pending)

	ids := s.submit(ordered)
	held := s.inspect(ids[0])
	testkit.Same(t, []string{held.Job.Worker, held.Checkpoint, held.History[0].Error, held.Job.Meta.String()}, []string{"second", "row 5", "once", `{"order":"17"}`})
	testkit.Same(t, s.renewal(storage.Renewal{ID: ids[0], Token: held.Job.Token}), storage.Current)
	testkit.Same(t, s.inspect(ids[1]).BlockedBy, ids[0])
	s.settle(success(ids[0], "reply"))
	claims := s.take(storage.ClaimRequest{Limit: 9})
	testkit.Same(t, column(claims, func(c *store.Claim) []string { return testkit.Strings(c.Body) }), [][]string{{"g"}, {"link", "reply"}, {"1", "2"}, {"by SQL"}})
	testkit.Same(t, []uuid.UUID{claims[1].Job.ID, claims[2].Job.ID}, []uuid.UUID{s.flow(flow)[1], s.submit(merged)[1]})
	value, err := s.Value(t.Context(), "name")
	testkit.Must(t, err)
	testkit.Same(t, string(value), "value")
}
