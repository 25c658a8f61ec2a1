package main

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/server/feedserver"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/feedtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/tsp"
)

func watchReport(t *testing.T, server feedtest.Server, id [16]byte, text string) {
	reporter, err := feed.NewReporter(feed.Config{Servers: []string{server.Endpoint()}})
	testkit.Must(t, err)
	testkit.Must(t, reporter.Report(id, text, 0))
	testkit.Until(t, "the report is in", func() bool { _, ok := server.Progress(id); return ok })
	testkit.Must(t, reporter.Close())
}

func TestWatchOneService(t *testing.T) {
	jobs := feedtest.NewStore(t)
	id, other := jobs.Add("resize", 1)[0], jobs.Add("resize2", 1)[0]
	server, name := feedtest.Start(t, jobs, feedserver.Config{}), tsp.ID(id).String()
	p := bintest.Start(t, "watch", "resize", "--feed", server.Endpoint())
	p.Await("job       " + name + "  resize  pending\n")
	p.Await("service   resize  0 scheduled, 1 pending, 0 running, 0 done, 0 failed\n")

	watchReport(t, server, other, "not ours")
	watchReport(t, server, id, "half\x1b[2J\n")
	p.Await("progress  " + name + `  half\x1b[2J\n` + "\n")
	jobs.Finish("resize", 1)
	p.Await(name + "  resize  done, attempt 1\n")

	server.Stop()
	jobs.Remove(id)
	feedtest.Start(t, jobs, feedserver.Config{Endpoint: server.Endpoint()})
	p.Await(name + "  resize  closed\n")
	p.Await("resize  no jobs\n")
	if out := p.Stop().Want(t, 0).Stdout; strings.Contains(out, "resize2") || strings.Contains(out, "not ours") {
		t.Errorf("another service shows in:\n%s", out)
	}
}

func TestWatchChangesAsJSON(t *testing.T) {
	jobs := feedtest.NewStore(t)
	jobs.Add("old", 1)
	server := feedtest.Start(t, jobs, feedserver.Config{})
	p := bintest.Start(t, "watch", "--json", "--new", "--feed", server.Endpoint())
	p.Await("watching the feed")
	id := jobs.Add("new", 1)[0]
	p.Await(`"key":"` + feed.JobKey("new", id) + `","value":{"uuid":"` + tsp.ID(id).String())
	watchReport(t, server, id, `"half"`)
	p.Await(`"key":"` + feed.ProgressKey(id) + `","value":"\"half\""}`)
	jobs.Remove(id)
	p.Await(`"key":"` + feed.JobKey("new", id) + `","value":null}`)
	for line := range strings.Lines(p.Stop().Want(t, 0).Stdout) {
		if !json.Valid([]byte(line)) || strings.Contains(line, "old") {
			t.Errorf("printed %s", line)
		}
	}
}

func TestWatchErrors(t *testing.T) {
	absent := testkit.FreeEndpoint(t)
	bintest.Run(t, "watch").Want(t, exitUsage, "--feed")
	bintest.Run(t, "watch", "--feed", "ipc://feed").Want(t, exitUsage, "tcp://HOST:PORT")
	bintest.Run(t, "watch", "titanic.request", "--feed", absent).Want(t, exitUsage, "titanic.")
	bintest.Run(t, "watch", "resize", "--feed", absent).Want(t, exitError, "no feed answers", absent)
}
