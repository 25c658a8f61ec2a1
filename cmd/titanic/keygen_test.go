package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestKeygenNeverOverwrites(t *testing.T) {
	name := filepath.Join(t.TempDir(), "keys", "app")
	public := strings.TrimSpace(bintest.Run(t, "keygen", name).Want(t, 0).Stdout)
	info, err := os.Stat(name + ".key_secret")
	if err != nil || info.Mode().Perm() != 0o600 || len(public) != 40 {
		t.Fatalf("printed %q; the secret's file is %v, %v", public, info, err)
	}
	bintest.Run(t, "keygen", name).Want(t, exitError, "app.key_secret exists")
	testkit.Must(t, os.Remove(name+".key_secret"))
	bintest.Run(t, "keygen", name).Want(t, exitError, "app.key exists")
	text, err := os.ReadFile(name + ".key")
	if _, absent := os.Stat(name + ".key_secret"); err != nil || !strings.Contains(string(text), public) || absent == nil {
		t.Errorf("a refused run changed the files: %q, %v", text, err)
	}
}

// pyzmqKeys makes a worker's pair, and checks that it can read the client's.
const pyzmqKeys = `
import zmq, zmq.auth
zmq.auth.create_certificates("workers", "one", metadata={"name": "one"})
public, secret = zmq.auth.load_certificate("clients/app.key_secret")
assert zmq.curve_public(secret) == public
assert zmq.auth.load_certificates("clients") == {public: True}
`

func TestTheSetUpInKeygensHelp(t *testing.T) {
	dir, endpoint := t.TempDir(), testkit.FreeEndpoint(t)
	titanic := func(line string) bintest.Command {
		return bintest.Command{Args: strings.Fields(line), Dir: dir, Env: []string{"TITANIC_BIND=" + endpoint, "TITANIC_HTTP=off"}}
	}
	for _, name := range []string{"server", "clients/app", "stranger", "workers/spare"} {
		titanic("keygen "+name).Run(t).Want(t, 0)
	}
	python := exec.CommandContext(t.Context(), testkit.Python(t), "-c", pyzmqKeys)
	python.Dir = dir
	testkit.Output(t, python)

	titanic("serve --curve-key-file server.key_secret --allow-client clients --allow-worker workers").Start(t).Await(endpoint)
	titanic("worker upper --curve-key-file workers/one.key_secret --curve-server-key server.key -- tr a-z A-Z").Start(t)
	testkit.Same(t, titanic("submit upper hello --wait --curve-key-file clients/app.key_secret --curve-server-key server.key").Run(t).Want(t, 0).Stdout, "HELLO")
	var refused []*bintest.Process
	for _, line := range []string{
		"submit upper hello",
		"submit upper hello --curve-key-file stranger.key_secret --curve-server-key server.key",
		"submit upper hello --curve-key-file clients/app.key_secret --curve-server-key stranger.key",
		"worker upper --curve-key-file stranger.key_secret --curve-server-key server.key -- cat",
	} {
		refused = append(refused, titanic(line).Start(t))
	}
	for _, process := range refused {
		process.Wait().Want(t, exitError, "CurveZMQ")
	}
}
