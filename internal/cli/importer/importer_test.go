package importer

import (
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// A stock server names and fills files in its own way.
type stock struct {
	stem func(uuid.UUID) string
	save func(t *testing.T, frames ...string) []byte
}

var (
	stockC = stock{
		func(id uuid.UUID) string { return strings.ToUpper(wire.ID(id).String()) + "." },
		func(_ *testing.T, frames ...string) []byte { return saveCZMQ(8, binary.LittleEndian, frames...) },
	}
	stockPython = stock{
		func(id uuid.UUID) string { return wire.ID(id).String() + "." },
		func(t *testing.T, frames ...string) []byte { return pickles(t, frames...)[4] },
	}
	stockGo = stock{
		uuid.UUID.String,
		func(_ *testing.T, frames ...string) []byte { return []byte(strings.Join(frames, "\n")) },
	}
)

type fixture struct {
	stock
	t       *testing.T
	dir     string
	store   store.Store
	clock   time.Time
	notices []Notice
}

func newFixture(t *testing.T, server stock) *fixture {
	f := &fixture{stock: server, t: t, dir: filepath.Join(t.TempDir(), stockDirectory), clock: time.Unix(1e9, 0)}
	testkit.Must(t, os.Mkdir(f.dir, 0o700))
	f.store = feedtest.NewStore(t)
	return f
}

func (f *fixture) write(name string, data []byte) {
	path := filepath.Join(f.dir, name)
	testkit.Must(f.t, os.WriteFile(path, data, 0o600))
	f.clock = f.clock.Add(time.Second)
	testkit.Must(f.t, os.Chtimes(path, f.clock, f.clock))
}

func (f *fixture) request(frames ...string) uuid.UUID {
	id := uuid.New()
	f.write(f.stem(id)+"req", f.save(f.t, frames...))
	return id
}

func (f *fixture) reply(id uuid.UUID, frames ...string) {
	f.write(f.stem(id)+"rep", f.save(f.t, frames...))
}

func (f *fixture) run(ctx context.Context, onProgress func(int)) (Summary, error) {
	source, err := Scan(ctx, filepath.Dir(f.dir))
	testkit.Must(f.t, err)
	f.notices = nil
	return source.Import(ctx, f.store, Options{
		MaxSize: 1000, OnProgress: onProgress, OnNotice: func(n Notice) { f.notices = append(f.notices, n) },
	})
}

func (f *fixture) expectImport(want Summary) {
	f.t.Helper()
	if got, err := f.run(f.t.Context(), func(int) {}); err != nil || got != want {
		f.t.Fatalf("got %+v, %v; want %+v; notices: %v", got, err, want, f.notices)
	}
}

func (f *fixture) expectQueue(want ...uuid.UUID) []store.Claim {
	f.t.Helper()
	claims, err := f.store.Claim(f.t.Context(), "echo", len(want)+1, 1<<30)
	testkit.Must(f.t, err)
	if !slices.EqualFunc(claims, want, func(c store.Claim, id uuid.UUID) bool { return c.Job.ID == id }) {
		f.t.Fatalf("the %d pending jobs are not the %d expected, in order", len(claims), len(want))
	}
	return claims
}

func (f *fixture) expectReply(id uuid.UUID, want ...string) {
	f.t.Helper()
	job, reply, err := f.store.Reply(f.t.Context(), id)
	if err != nil || job.State != store.Done || !slices.Equal(testkit.Strings(reply), want) {
		f.t.Errorf("got a %s job with %q, %v; want the reply %q", job.State, reply, err, want)
	}
}

func TestImportKeepsUUIDsOrderAndReplies(t *testing.T) {
	for name, server := range map[string]stock{"C": stockC, "Python": stockPython, "Go": stockGo} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, server)
			first, done, last := f.request("echo", "a\x00\xff", ""), f.request("echo", "b"), f.request("echo", "c")
			f.reply(done, "B", "")
			f.expectImport(Summary{Imported: 3})
			f.expectImport(Summary{Existing: 3})

			f.expectReply(done, "B", "")
			claim := f.expectQueue(first, last)[0]
			testkit.Same(t, testkit.Strings(claim.Body), []string{"a\x00\xff", ""})
			testkit.Same(t, claim.Job.CreatedAt.Unix(), 1e9+1)
		})
	}
}

func TestQueueGivesOrderButNotState(t *testing.T) {
	f := newFixture(t, stockC)
	unqueued, second, first := f.request("echo", "u"), f.request("echo", "2"), f.request("echo", "1")
	f.write(queueFile, fmt.Appendf(nil, "+%s\r\n-%s\n-torn\n-%s\n", wire.ID(first), wire.ID(uuid.New()), wire.ID(second)))
	f.expectImport(Summary{Imported: 3})
	f.expectQueue(first, second, unqueued)
}

func TestRepeatAddsNewRepliesAndReplacesNone(t *testing.T) {
	f := newFixture(t, stockGo)
	early, late := f.request("echo", "a"), f.request("echo", "b")
	f.reply(early, "first")
	f.expectImport(Summary{Imported: 2})
	f.reply(early, "second")
	f.reply(late, "late")
	f.expectImport(Summary{Existing: 2})
	f.expectReply(early, "first")
	f.expectReply(late, "late")
}

func TestBadFilesAreNamedAndTheRestImported(t *testing.T) {
	f := newFixture(t, stockC)
	want := map[string]string{"README": "not a request", "1234.req": "not a UUID"}
	f.write("README", nil)
	f.write("1234.req", f.save(t, "echo", "x"))
	bad := func(id uuid.UUID, suffix string, data []byte, text string) {
		f.write(f.stem(id)+suffix, data)
		want[f.stem(id)+suffix] = text
	}
	bad(uuid.New(), "req", nil, "cut short")
	bad(uuid.New(), "req", f.save(t, "echo", "body")[:22], "cut short")
	bad(uuid.New(), "req", []byte("plain text"), "neither")
	bad(uuid.New(), "req", f.save(t, "echo"), "no body")
	bad(uuid.New(), "req", f.save(t, "titanic.close", "x"), "Titanic's own")
	bad(uuid.New(), "req", f.save(t, "echo", strings.Repeat("x", 1001)), "--max-size")
	bad(uuid.New(), "req", make([]byte, 2*worstOverhead), "--max-size")
	bad(uuid.New(), "rep", f.save(t, "orphan"), "closed")
	rerun, good := f.request("echo", "torn reply"), f.request("echo", "good")
	bad(rerun, "rep", f.save(t, "reply")[:10], "run again")
	bad(f.request("echo", "large reply"), "rep", f.save(t, strings.Repeat("x", 1001)), "left out")
	pipe := f.stem(uuid.New()) + "req"
	testkit.Must(t, syscall.Mkfifo(filepath.Join(f.dir, pipe), 0o600))
	want[pipe] = "not a regular file"

	f.expectImport(Summary{Imported: 2, Unreadable: len(want) - 2})
	f.expectQueue(rerun, good)
	for name, text := range want {
		if !slices.ContainsFunc(f.notices, func(n Notice) bool {
			return n.Path == filepath.Join(f.dir, name) && strings.Contains(n.Text, text)
		}) {
			t.Errorf("no notice says %q of %s: %v", text, name, f.notices)
		}
	}
}

func TestInterruptedImportResumesInOrder(t *testing.T) {
	f := newFixture(t, stockGo)
	var ids []uuid.UUID
	for i := range batchJobs + 5 {
		ids = append(ids, f.request("echo", strconv.Itoa(i)))
	}
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	summary, err := f.run(ctx, func(int) { interrupt() })
	testkit.WantIs(t, err, context.Canceled)
	testkit.Same(t, summary.Imported, batchJobs)
	f.expectImport(Summary{Imported: 5, Existing: batchJobs})
	f.expectQueue(ids...)
}

func TestAFileFromTheFutureIsPendingNow(t *testing.T) {
	f := newFixture(t, stockGo)
	f.clock = time.Now().AddDate(1, 0, 0)
	id := f.request("echo", "a")
	f.expectImport(Summary{Imported: 1})
	f.expectQueue(id)
}

func TestScanRefusesAnotherDirectory(t *testing.T) {
	dir := t.TempDir()
	testkit.Must(t, os.WriteFile(filepath.Join(dir, "notes.txt"), nil, 0o600))
	for _, path := range []string{dir, filepath.Join(dir, "absent")} {
		_, err := Scan(t.Context(), path)
		testkit.WantError(t, err, path)
	}
}
