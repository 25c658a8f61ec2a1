package main

import (
	"context"
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

func TestMain(m *testing.M) { bintest.Main(m) }

// rig runs commands against a server of its own, in a parallel test.
type rig struct {
	*servertest.Server
	t      *testing.T
	client *tsp.Client
	env    []string
}

func newRig(t *testing.T, adjust ...func(*config.Settings)) *rig {
	t.Parallel()
	server := servertest.Start(t, adjust...)
	return &rig{server, t, server.Dial(), []string{"TITANIC_BROKER=" + server.Endpoint, "TITANIC_HTTP=" + server.Settings.HTTP}}
}

func (r *rig) start(stdin string, args ...string) *bintest.Process {
	r.t.Helper()
	return bintest.Command{Args: args, Env: r.env, Stdin: strings.NewReader(stdin)}.Start(r.t)
}

func (r *rig) run(args ...string) bintest.Result {
	r.t.Helper()
	return r.start("", args...).Wait()
}

func (r *rig) worker(service, script string, flags ...string) *bintest.Process {
	r.t.Helper()
	return r.start("", append(append([]string{"worker", service}, flags...), "--", "sh", "-c", script)...)
}

func (r *rig) submit(args ...string) string {
	r.t.Helper()
	return strings.TrimSuffix(r.run(append([]string{"submit"}, args...)...).Want(r.t, 0).Stdout, "\n")
}

func (r *rig) prints(result bintest.Result, want string) {
	r.t.Helper()
	testkit.Same(r.t, result.Want(r.t, 0).Stdout, want)
}

func (r *rig) status(uuid string) tsp.Status {
	r.t.Helper()
	id, err := tsp.ParseID(uuid)
	testkit.Must(r.t, err)
	status, err := r.client.Status(r.t.Context(), id)
	testkit.Must(r.t, err)
	return status
}

// scratch gives the rig's commands a file as $FILE, which does not exist yet.
func (r *rig) scratch() string {
	file := filepath.Join(r.t.TempDir(), "file")
	r.env = append(r.env, "FILE="+file)
	return file
}

// print runs a command that must succeed and print each text, spacing aside.
func (r *rig) print(args string, texts ...string) string {
	r.t.Helper()
	out := r.run(strings.Fields(args)...).Want(r.t, 0).Stdout
	testkit.WantText(r.t, strings.Join(strings.Fields(out), " "), texts...)
	return out
}

func (r *rig) refuse(args string, status int, texts ...string) {
	r.t.Helper()
	r.run(strings.Fields(args)...).Want(r.t, status, texts...)
}

func (r *rig) submitMany(service string, n int, options tsp.Options) []tsp.ID {
	r.t.Helper()
	ids, err := r.client.SubmitBatch(testkit.Context(r.t), service, options, make([][]byte, n))
	testkit.Must(r.t, err)
	return ids
}

// finish has a worker answer one new job, and leave.
func (r *rig) finish(service string, request, reply []string, failure error) string {
	r.t.Helper()
	id, err := r.client.Submit(testkit.Context(r.t), service, testkit.Frames(request...)...)
	testkit.Must(r.t, err)
	defer r.Work(service, func(context.Context, *mdpworker.Request) ([][]byte, error) { return testkit.Frames(reply...), failure })()
	if _, err := r.client.Wait(testkit.Context(r.t), id); (err == nil) != (failure == nil) {
		r.t.Fatalf("the job ended with %v", err)
	}
	return id.String()
}

func printedJSON[T any](r *rig, args string) (value T) {
	r.t.Helper()
	testkit.Must(r.t, json.Unmarshal([]byte(r.print(args+" --json")), &value))
	return value
}

// wantOutput runs a command that needs no server, and must succeed and print want.
func wantOutput(t *testing.T, want string, args ...string) {
	t.Helper()
	testkit.WantText(t, bintest.Run(t, args...).Want(t, 0).Stdout, want)
}
