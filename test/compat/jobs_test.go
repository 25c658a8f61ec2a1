//go:build compat

package compat

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

// checkWire pairs each binary's server with the other's client and worker.
func checkWire(t *testing.T, released, other string) []string {
	want := session(t, released, released)
	return append(prefix("at the new server: ", missing(t, want, session(t, other, released))),
		prefix("at the released server: ", missing(t, want, session(t, released, other)))...)
}

func prefix(text string, facts []string) []string {
	for i := range facts {
		facts[i] = text + facts[i]
	}
	return facts
}

func session(t *testing.T, serverBinary, binary string) (facts []string) {
	freelance := testkit.FreeEndpoint(t)
	s := serve(t, serverBinary, "--data", t.TempDir(), "--freelance", freelance)
	s.work(binary, "upper", "tr", "a-z", "A-Z")
	s.work(binary, "attempt", "sh", "-c", `echo $TITANIC_ATTEMPT; [ "$TITANIC_ATTEMPT" != 1 ]`)
	s.work(binary, "refuse", "sh", "-c", "exit 65")
	id := testkit.Run(t, binary, "submit", "idle", "x", "--key", "k", "--broker", s.endpoint)
	expand := strings.NewReplacer("ID", id, "ZMQ", "--broker "+s.endpoint, "FLP", "--freelance "+freelance, "HTTP", "--http "+s.address)
	for _, line := range []string{
		"submit upper two frames --wait 20s ZMQ", "submit upper direct --wait 20s FLP", "submit refuse x --wait 20s ZMQ",
		"submit attempt x --envelope --priority 3 --delay 1ms --timeout 1m --ttl 1h --keep 1h --max-attempts 2 --wait 20s ZMQ",
		"submit idle x --key k ZMQ", "reply ID ZMQ", "jobs idle --quiet HTTP", "show ID --frame request/0 HTTP",
		"pause idle HTTP", "resume idle HTTP", "close ID ZMQ", "reply ID ZMQ",
	} {
		stdout, _, status := run(t, binary, strings.Fields(expand.Replace(line))...)
		facts = append(facts, fmt.Sprintf("%s prints %q and exits %d", line, strings.ReplaceAll(stdout, id, "ID"), status))
	}
	return facts
}

func (s server) submit(service, frames, options string) string {
	status, answer := s.call(http.MethodPost, "/api/v1/jobs", fmt.Sprintf(`{"service": %q, "frames": [%s], "options": {%s}}`, service, frames, options))
	if status != http.StatusCreated {
		s.t.Fatalf("a submit got %d: %s", status, answer)
	}
	return decode[struct{ UUID string }](s.t, answer).UUID
}

const (
	keyedFrames  = `"text", "", {"base64": "AP8="}`
	keyedOptions = `"key": "k", "priority": -3, "timeout": "10m", "max_attempts": 5, "ttl": "24h", "keep": "48h"`
)

// fill leaves a job in each state, at a service of that name, and returns their UUIDs by service.
func (s server) fill(binary string) map[string]string {
	s.call(http.MethodPost, "/api/v1/services/pause?service=paused", "")
	s.work(binary, "done", "tr", "a-z", "A-Z")
	s.work(binary, "failed", "sh", "-c", "echo no >&2; exit 65")
	s.work(binary, "running", "sleep", "600")
	ids := map[string]string{
		"pending":   s.submit("pending", keyedFrames, keyedOptions),
		"scheduled": s.submit("scheduled", `"later"`, `"run_at": "2100-01-02T03:04:05Z", "envelope": true`),
		"running":   s.submit("running", `"under way"`, `"timeout": "10m"`),
		"done":      s.submit("done", `"`+strings.Repeat("large ", 20_000)+`"`, ""),
		"failed":    s.submit("failed", `"refused"`, ""),
	}
	for state, id := range ids {
		testkit.Until(s.t, "a job is "+state, func() bool { return decode[struct{ State string }](s.t, s.get("/api/v1/jobs/"+id)).State == state })
	}
	ids["paused"], ids["closed"] = s.submit("paused", `"held"`, ""), s.submit("closed", `"gone"`, "")
	s.call(http.MethodDelete, "/api/v1/jobs/"+ids["closed"], "")
	return ids
}

// contents lists all that the server tells of the jobs, but for what a restart may change.
func (s server) contents(ids map[string]string) (facts []string) {
	for name, id := range ids {
		job := decode[map[string]any](s.t, s.get("/api/v1/jobs/"+id))
		if delete(job, "message"); name == "running" {
			job = map[string]any{"service": job["service"], "request": job["request"], "timeout": job["timeout"]}
		}
		facts = append(facts, flatten(name+" job", job)...)
		facts = append(facts, fmt.Sprint(name, " is listed ", strings.Count(s.get("/api/v1/jobs?service="+name), id), " times"))
	}
	for _, part := range []string{"request", "reply"} {
		facts = append(facts, fmt.Sprintf("the whole %s has the hash %x", part, sha256.Sum256([]byte(s.get("/api/v1/jobs/"+ids["done"]+"/frames/"+part+"/0")))))
	}
	return append(facts,
		fmt.Sprint("the key finds its job: ", s.submit("pending", keyedFrames, keyedOptions) == ids["pending"]),
		fmt.Sprint("the service is paused: ", decode[struct{ Services []struct{ Paused bool } }](s.t, s.get("/api/v1/status?service=paused")).Services))
}

// reopen serves stored jobs, compares them with want, and runs those that have no reply.
func reopen(t *testing.T, binary string, ids map[string]string, want []string, store ...string) []string {
	s := serve(t, binary, store...)
	defer s.stop()
	lost := missing(t, want, s.contents(ids))
	s.call(http.MethodPost, "/api/v1/services/resume?service=paused", "")
	for name, body := range map[string]string{"pending": "text\x00\xff", "scheduled": "later", "running": "under way", "failed": "refused", "paused": "held"} {
		s.call(http.MethodPost, "/api/v1/jobs/"+ids[name]+"/retry", "")
		s.work(binary, name, "cat")
		if reply, _, _ := run(t, binary, "reply", ids[name], "--wait", "30s", "--broker", s.endpoint); reply != body {
			lost = append(lost, "the "+name+" job runs to its end")
		}
	}
	return lost
}

func checkBbolt(t *testing.T, released, other string) []string {
	data, restored, backup := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), "backup.db")
	s := serve(t, released, "--data", data)
	ids := s.fill(released)
	want := s.contents(ids)
	testkit.Run(t, released, "backup", "--data", data, backup)
	s.Kill()
	testkit.Run(t, other, "check", "--data", data)
	testkit.Run(t, other, "restore", "--data", restored, backup)
	var lost []string
	for source, dir := range map[string]string{"data file: ": data, "backup: ": restored} {
		lost = append(lost, prefix(source, reopen(t, other, ids, want, "--data", dir))...)
		testkit.Run(t, other, "check", "--data", dir)
	}
	return lost
}

func checkPostgres(t *testing.T, released, other string) []string {
	url := pgtest.New(t).Database(t)
	s := serve(t, released, "--postgres", url)
	ids := s.fill(released)
	want := s.contents(ids)
	s.Kill()
	return reopen(t, other, ids, want, "--postgres", url)
}
