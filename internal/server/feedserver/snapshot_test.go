package feedserver_test

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/chp"
)

func TestSnapshotOfEachSubtree(t *testing.T) {
	jobs, server := start(t)
	a, ab := jobs.Add("a", 1)[0], jobs.Add("a/b", 1)[0]
	jobs.Finish("a", 1)
	publisher(t, server).set(chp.ProgressKey(a), "", "half")
	testkit.Until(t, "progress is set", func() bool { _, ok := server.Progress(a); return ok })
	all := []string{chp.JobKey("a", a), chp.JobKey("a/b", ab), chp.ProgressKey(a), chp.ServiceKey("a"), chp.ServiceKey("a/b")}
	slices.Sort(all)

	subtrees := append([]string{"", "/", "/j", "/jobs/", "/jobs/a", "/jobs/a/", "/jobs/a%2Fb/", "/jobs/%/", "/services/", "/progress/", "/none/"}, all...)
	c := requester(t, server)
	c.Send("HELLO")
	c.Send("HELLO", "/")
	for _, subtree := range subtrees {
		c.Send(chp.AskSnapshot, subtree)
	}
	for _, subtree := range subtrees {
		values, _ := c.collect(subtree)
		want := slices.DeleteFunc(slices.Clone(all), func(key string) bool { return !strings.HasPrefix(key, subtree) })
		if got := slices.Sorted(maps.Keys(values)); !slices.Equal(got, want) {
			t.Errorf("%q holds %q, want %q", subtree, got, want)
		}
		for key, value := range values {
			if strings.Contains(value, "secret") {
				t.Errorf("%s shows a body: %s", key, value)
			}
		}
	}
}

// longName makes few jobs fill the queues between a server and a client.
var longName = strings.Repeat("<", 255)

// stall asks for a snapshot of many jobs, and reads none of it.
func stall(t *testing.T, server feedtest.Server) client {
	c := requester(t, server)
	c.pause(true)
	c.Send(chp.AskSnapshot, chp.Jobs)
	testkit.Until(t, "the snapshot has begun", func() bool { return server.Streams() == 1 })
	return c
}

func TestSnapshotAndUpdatesGiveTheStore(t *testing.T) {
	jobs := feedtest.NewStore(t)
	ids := jobs.Add(longName, 6000)
	server := feedtest.Start(t, jobs, feedserver.Config{})
	sub, slow := subscribe(t, server, chp.Jobs), stall(t, server)

	jobs.Finish(longName, 300)
	jobs.Remove(slices.Concat(ids[100:200], ids[5800:])...)
	jobs.Add("a", 100)
	if got := snapshot(t, server, chp.JobsOf("a")); len(got) != 100 || server.Streams() == 0 {
		t.Fatalf("beside %d stalled snapshots, another has %d jobs", server.Streams(), len(got))
	}
	slow.pause(false)
	replica, last := slow.collect(chp.Jobs)
	for end := chp.JobKey("end", jobs.Add("end", 1)[0]); replica[end] == ""; {
		if m := sub.update(); m.Sequence > last {
			last, replica[m.Key] = m.Sequence, string(m.Value)
		}
	}
	maps.DeleteFunc(replica, func(_, value string) bool { return value == "" })
	if want := snapshot(t, server, chp.Jobs); !maps.Equal(replica, want) || len(want) != 5801 {
		t.Errorf("the replica of %d jobs differs from the store's %d", len(replica), len(want))
	}
}

func TestStalledSnapshotEnds(t *testing.T) {
	jobs := feedtest.NewStore(t)
	jobs.Add(longName, 6000)
	jobs.Add("a", 1)
	server := feedtest.Start(t, jobs, feedserver.Config{}, feedserver.LimitStreams(1))

	stall(t, server).Close()
	testkit.Until(t, "the snapshot ends with its client", func() bool { return server.Streams() == 0 })

	stall(t, server)
	if got := snapshot(t, server, chp.JobsOf("a")); len(got) != 1 {
		t.Errorf("the client that waited for its place got %v", got)
	}

	stall(t, server)
	server.Stop()
	testkit.Same(t, server.Streams(), 0)
}

func TestStalledSubscriberHoldsUpNobody(t *testing.T) {
	jobs, server := start(t)
	subscribe(t, server, "").pause(true)
	sub := subscribe(t, server, chp.JobsOf("last"))
	jobs.Add(longName, 6000)
	if id := jobs.Add("last", 1)[0]; sub.update().Key != chp.JobKey("last", id) {
		t.Error("the other subscriber got another job")
	}
}
