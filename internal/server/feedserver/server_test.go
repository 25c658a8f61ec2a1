package feedserver_test

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/chp"
	"github.com/titanic/titanic/store"
)

// start begins a parallel test.
func start(t *testing.T, adjust ...func(*feedserver.Server)) (*feedtest.Store, feedtest.Server) {
	t.Parallel()
	jobs := feedtest.NewStore(t)
	return jobs, feedtest.Start(t, jobs, feedserver.Config{}, adjust...)
}

func TestAJobsLife(t *testing.T) {
	jobs, server := start(t)
	sub := subscribe(t, server, chp.JobsOf("a/b c"))
	jobs.Add("other", 1)
	id := jobs.Add("a/b c", 1)[0]
	key := "/jobs/a%2Fb%20c/" + wire.ID(id).String()

	job, err := jobs.Job(t.Context(), id)
	testkit.Must(t, err)
	want, err := json.Marshal(admission.Status(job))
	testkit.Must(t, err)
	numbers := []uint64{sub.expect(key, string(want)).Sequence}
	_, err = jobs.Claim(t.Context(), "a/b c", 1, 1000)
	testkit.Must(t, err)
	numbers = append(numbers, sub.expectState(key, wire.StateRunning).Sequence)
	jobs.Remove(id)
	numbers = append(numbers, sub.expect(key, "").Sequence)
	if numbers[0] >= numbers[1] || numbers[1] >= numbers[2] {
		t.Errorf("the numbers are %d", numbers)
	}
}

func TestAJobThatWaitsForAnother(t *testing.T) {
	jobs, server := start(t)
	sub := subscribe(t, server, chp.JobsOf("child"))
	parents := []storage.Parent{{ID: jobs.Add("a", 1)[0]}, {ID: jobs.Add("b", 1)[0]}}
	submit := func(after ...storage.Parent) string {
		receipt := jobs.Submit(t.Context(), []store.Submission{{
			Service: "child", Bodies: [][][]byte{testkit.Frames("x")}, After: after, Group: "g", Meta: wire.NewMeta(map[string]string{"n": "v"}),
		}})[0]
		testkit.Must(t, receipt.Err)
		return chp.JobKey("child", receipt.IDs[0])
	}
	key := submit(parents...)
	testkit.WantText(t, string(sub.expectState(key, wire.StateScheduled).Value), `"blocked":true`, `"awaited":2`, `"group":"g"`, `"meta":{"n":"v"}`)
	jobs.Finish("a", 1)
	testkit.WantText(t, string(sub.expectState(key, wire.StateScheduled).Value), `"awaited":1`)
	jobs.Finish("b", 1)
	sub.expectState(key, wire.StatePending)

	closed := jobs.Add("c", 1)[0]
	key = submit(storage.Parent{ID: closed})
	sub.expectState(key, wire.StateScheduled)
	jobs.Remove(closed)
	testkit.WantText(t, string(sub.expectState(key, wire.StateFailed).Value), wire.ID(closed).String())
}

func TestHeartbeatsGoOn(t *testing.T) {
	_, server := start(t)
	sub := subscribe(t, server, chp.Jobs)
	for range 2 {
		sub.Expect("HUGZ", "\x00\x00\x00\x00\x00\x00\x00\x00", "", "", "")
	}
}

func TestNumbersRiseByOneAndAcrossARestart(t *testing.T) {
	jobs, server := start(t)
	sub := subscribe(t, server, "")
	jobs.Add("a", 100)
	last := sub.update().Sequence
	for range 100 {
		if last++; sub.update().Sequence != last {
			t.Fatalf("number %d is skipped", last)
		}
	}
	server.Stop()
	sub = subscribe(t, feedtest.Start(t, jobs, feedserver.Config{}), chp.Jobs)
	jobs.Add("a", 1)
	if next := sub.update().Sequence; next <= last {
		t.Errorf("%d follows %d", next, last)
	}
}

func TestCounts(t *testing.T) {
	jobs, server := start(t)
	sub := subscribe(t, server, chp.Services)
	ids := jobs.Add("a", 1000)
	sub.expect("/services/a", `{"service":"a","scheduled":0,"pending":1000,"running":0,"done":0,"failed":0,"paused":false}`)
	testkit.Must(t, jobs.SetPaused(t.Context(), "a", true))
	sub.expect("/services/a", `{"service":"a","scheduled":0,"pending":1000,"running":0,"done":0,"failed":0,"paused":true}`)
	jobs.Remove(ids...)
	sub.expect("/services/a", `{"service":"a","scheduled":0,"pending":0,"running":0,"done":0,"failed":0,"paused":true}`)
	testkit.Must(t, jobs.SetPaused(t.Context(), "a", false))
	sub.expect("/services/a", "")
}

func TestLostChangesShowAsAGap(t *testing.T) {
	t.Parallel()
	for name, lose := range map[string]func(*feedtest.Store){
		"overflow": func(jobs *feedtest.Store) { jobs.Add("a", 11) },
		"missed":   func(jobs *feedtest.Store) { jobs.Unheard(func() { jobs.Add("a", 1) }) },
	} {
		t.Run(name, func(t *testing.T) {
			jobs, server := start(t, feedserver.LimitChanges(10))
			sub := subscribe(t, server, chp.JobsOf("b"))
			jobs.Add("b", 1)
			before := sub.update()
			lose(jobs)
			jobs.Add("b", 1)
			if after := sub.update(); after.Previous(chp.JobsOf("b")) <= before.Sequence {
				t.Errorf("%+v follows %+v without a gap", after, before)
			}
		})
	}
}

func TestLastValue(t *testing.T) {
	jobs, server := start(t)
	id := jobs.Add("a", 1)[0]
	publisher(t, server).set(chp.ProgressKey(id), "", "half")
	testkit.Until(t, "progress is set", func() bool { _, ok := server.Progress(id); return ok })
	want := snapshot(t, server, "")

	other, asker := subscribe(t, server, ""), requester(t, server)
	asker.Send(chp.AskSnapshot, "")
	_, last := asker.collect("")
	for _, key := range []string{chp.JobKey("a", id), chp.ServiceKey("a"), chp.ProgressKey(id)} {
		watch(t, server, key).expect(key, want[key])
		watch(t, server, key).expect(key, want[key])
	}

	next := chp.JobKey("b", jobs.Add("b", 1)[0])
	for m := (chp.Message{}); m.Key != next; last++ {
		m = other.update()
		unchanged := string(m.Value) == want[m.Key] && m.Property(chp.Cached) == "1"
		if m.Sequence != last+1 || m.Key != next && !unchanged {
			t.Fatalf("after %d, another subscriber gets %+v", last, m)
		}
	}
}

func TestLastValueIsFollowedByUpdates(t *testing.T) {
	jobs, server := start(t)
	id := jobs.Add("a", 1)[0]
	key := chp.JobKey("a", id)
	sub := watch(t, server, chp.JobKey("a", uuid.New()))
	sub.add(chp.JobKey("b", id))
	sub.add(key)
	sub.expectState(key, wire.StatePending)
	jobs.Unheard(func() { jobs.Finish("a", 1) })
	for m := sub.update(); m.Key != key || !strings.Contains(string(m.Value), `"done"`); m = sub.update() {
		if m.Key != key && len(m.Value) != 0 {
			t.Fatalf("a job that does not exist is %+v", m)
		}
	}
	jobs.Remove(id)
	testkit.Until(t, "the job is gone", func() bool { m := sub.update(); return m.Key == key && len(m.Value) == 0 })
}

func TestALeaseHoldersProgressEndsWithItsAttempt(t *testing.T) {
	jobs, server := start(t)
	sub := subscribe(t, server, chp.Jobs)
	id := jobs.Add("a", 1)[0]
	sub.expectState(chp.JobKey("a", id), wire.StatePending)
	_, err := jobs.Claim(t.Context(), "a", 1, 1000)
	testkit.Must(t, err)

	key, sub := chp.ProgressKey(id), subscribe(t, server, chp.Progress)
	server.SetProgress(id, "half")
	sub.expect(key, "half")
	server.SetProgress(id, "half")
	server.SetProgress(id, "most")
	sub.expect(key, "most")
	testkit.Must(t, jobs.Settle(t.Context(), []store.Outcome{{ID: id}}))
	sub.expect(key, "")
}

func TestOnProgressHearsOfReportsByTheFeed(t *testing.T) {
	t.Parallel()
	heard, id := make(chan uuid.UUID, 1), uuid.New()
	server := feedtest.Start(t, feedtest.NewStore(t), feedserver.Config{OnProgress: func(id uuid.UUID) { heard <- id }})
	publisher(t, server).set(chp.ProgressKey(id), "", "half")
	testkit.Same(t, testkit.Receive(t, "the report", heard), id)
}

func TestProgress(t *testing.T) {
	jobs, server := start(t)
	id := jobs.Add("a", 1)[0]
	key := chp.ProgressKey(id)
	sub, pub := subscribe(t, server, chp.Progress), publisher(t, server)

	pub.Send(chp.Progress+strings.ToUpper(id.String()), "12345678", "0123456789abcdef", "ttl=0\n", "half")
	testkit.Same(t, string(sub.expect(key, "half").UUID), "0123456789abcdef")
	if text, ok := server.Progress(id); !ok || text != "half" {
		t.Errorf("Progress gives %q, %v", text, ok)
	}
	for _, end := range []func(){
		func() { pub.set(key, "", "") },
		func() { pub.set(key, "ttl=0.05\n", "brief"); sub.expect(key, "brief") },
		func() { jobs.Remove(id) },
	} {
		pub.set(key, "ttl=3600\n", "most")
		sub.expect(key, "most")
		end()
		sub.expect(key, "")
		if text, ok := server.Progress(id); ok {
			t.Errorf("Progress still gives %q", text)
		}
	}
}

func TestOnlySoundProgressCanBeSet(t *testing.T) {
	_, server := start(t)
	sub, pub, id := subscribe(t, server, "/"), publisher(t, server), uuid.New()
	for _, key := range []string{chp.JobKey("a", id), chp.ServiceKey("a"), "/other/x", "/progress/x", chp.ProgressKey(id) + "/x", id.String()} {
		pub.set(key, "", "forged")
	}
	pub.set(chp.ProgressKey(id), "", strings.Repeat("x", chp.MaxProgress+1))
	pub.set(chp.ProgressKey(id), "ttl=soon\n", "x")
	pub.Send(chp.ProgressKey(id), "x")
	pub.set(chp.ProgressKey(id), "", "sound")
	sub.expect(chp.ProgressKey(id), "sound")
}

func TestProgressIsBounded(t *testing.T) {
	_, server := start(t, feedserver.LimitReports(2))
	sub, pub := subscribe(t, server, chp.Progress), publisher(t, server)
	a, b, c := chp.ProgressKey(uuid.New()), chp.ProgressKey(uuid.New()), chp.ProgressKey(uuid.New())
	for _, key := range []string{a, b, a} {
		pub.set(key, "", "x")
		sub.expect(key, "x")
	}
	pub.set(c, "", "x")
	sub.expect(b, "")
	sub.expect(c, "x")
}

func TestRights(t *testing.T) {
	t.Parallel()
	keys := brokertest.NewKeys(t)
	at := ports(t, feedtest.Start(t, feedtest.NewStore(t), feedserver.Config{Curve: keys.Server}))
	for _, port := range []struct {
		endpoint string
		kind     socket.Type
		allowed  *curve.Client
	}{{at.Snapshot, socket.Dealer, keys.Client}, {at.Publisher, socket.Sub, keys.Client}, {at.Collector, socket.Pub, keys.Worker}} {
		for _, key := range []*curve.Client{keys.Client, keys.Worker, nil} {
			peer := testkit.Dial(t, port.endpoint, socket.Options{Type: port.kind, Client: key})
			if event := testkit.Receive(t, "a handshake", peer.Events); (event.Kind == socket.Connected) != (key == port.allowed) {
				t.Errorf("at %s, the key %d gets %+v", port.endpoint, slices.Index([]*curve.Client{keys.Client, keys.Worker, nil}, key), event)
			}
			peer.Close()
		}
	}
}

func TestStartErrors(t *testing.T) {
	t.Parallel()
	jobs := feedtest.NewStore(t)
	for endpoint, text := range map[string]string{
		"tcp://192.0.2.1:5556": "CurveZMQ",
		"ipc://feed":           "tcp://HOST:PORT",
		"tcp://127.0.0.1":      "tcp://HOST:PORT",
	} {
		_, err := feedserver.New(jobs, feedserver.Config{Endpoint: endpoint})
		testkit.WantError(t, err, text)
	}
	at, err := chp.EndpointsOf(testkit.FreeEndpoint(t))
	testkit.Must(t, err)
	testkit.Listen(t, at.Collector, socket.Options{Type: socket.Router})
	if _, err := feedserver.New(jobs, feedserver.Config{Endpoint: at.Snapshot}); !errors.Is(err, syscall.EADDRINUSE) || !strings.Contains(err.Error(), at.Collector) {
		t.Errorf("with the third port in use, got %v", err)
	}
}
