//go:build packaging

package packaging

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
)

const module = "github.com/titanic/titanic"

// serve starts a server as systemd would and a worker for the service "upper".
// At the test's end it checks that the server stops as systemd expects.
func serve(t *testing.T, command ...string) (endpoint string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "notify")
	systemd, err := net.ListenPacket("unixgram", path)
	testkit.Must(t, err)
	hear := func(want string) {
		message := make([]byte, 100)
		testkit.Must(t, systemd.SetDeadline(time.Now().Add(testkit.Timeout)))
		size, _, err := systemd.ReadFrom(message)
		testkit.Must(t, err)
		testkit.WantText(t, string(message[:size]), want)
	}
	t.Setenv("NOTIFY_SOCKET", path)
	endpoint = testkit.FreeEndpoint(t)
	server := testkit.Start(t, append(command, "--data", "data", "--bind", endpoint, "--http", testkit.FreeAddress(t))...)
	hear("READY=1")
	t.Cleanup(func() {
		server.Signal(syscall.SIGTERM)
		hear("STOPPING=1")
		testkit.Until(t, "the server ends", func() bool { return server.Ended() != nil })
		testkit.WantText(t, server.Ended().Error(), "exit status 0")
		testkit.Must(t, systemd.Close())
	})
	testkit.Start(t, command[0], "worker", "upper", "--broker", endpoint, "--", "tr", "a-z", "A-Z")
	return endpoint
}

func runMainJob(t *testing.T, titanic, endpoint string) {
	t.Helper()
	id := testkit.Run(t, titanic, "submit", "upper", "hello", "--broker", endpoint)
	testkit.WantText(t, testkit.Run(t, titanic, "reply", id, "--wait", "30s", "--broker", endpoint), "HELLO")
	testkit.Run(t, titanic, "close", id, "--broker", endpoint)
}

func TestPackages(t *testing.T) {
	dist := t.TempDir()
	t.Setenv("VERSION", "v1.2.3-rc1")
	files := strings.Split(testkit.Run(t, "./dist.sh", dist), "\n")
	tarball, deb := files[0], files[1]
	t.Chdir(dist)
	testkit.Run(t, "sha256sum", "--check", "SHA256SUMS")

	t.Run("tarball", func(t *testing.T) {
		t.Chdir(t.TempDir())
		testkit.Run(t, "tar", "-xf", tarball, "--strip-components", "1")
		runMainJob(t, "bin/titanic", serve(t, "bin/titanic", "serve"))
	})
	t.Run("deb", func(t *testing.T) {
		t.Chdir(t.TempDir())
		testkit.Run(t, "dpkg-deb", "--raw-extract", deb, "root")
		testkit.WantText(t, testkit.Run(t, "cat", "root/DEBIAN/control"), "Version: 1.2.3~rc1", "libzmq5", "libc6", "adduser")
		testkit.WantText(t, testkit.Run(t, "cat", "root/DEBIAN/conffiles"), "/etc/titanic/titanic.yaml")
		testkit.WantText(t, testkit.Run(t, "dpkg-deb", "--contents", deb), "completions/titanic", "_titanic", "titanic.fish", "alerts.yml", "docs/install.md")
		testkit.WantText(t, testkit.Run(t, "root/usr/bin/titanic", "version"), "1.2.3~rc1")

		_, after, _ := strings.Cut(testkit.Run(t, "cat", "root/lib/systemd/system/titanic.service"), "\nExecStart=")
		line, _, _ := strings.Cut(after, "\n")
		command := strings.Fields(strings.ReplaceAll(" "+line, " /", " root/"))
		runMainJob(t, command[0], serve(t, command...))
	})
}

const application = `package main

import (
	"context"
	"log"
	"os"

	"` + module + `/tsp"
)

func main() {
	ctx := context.Background()
	client, err := tsp.Dial(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	id, err := client.Submit(ctx, "upper", []byte("imported"))
	if err != nil {
		log.Fatal(err)
	}
	reply, err := client.Wait(ctx, id)
	if err != nil {
		log.Fatal(err)
	}
	os.Stdout.Write(reply[0])
}
`

// serveLastCommit has git take the last commit for the real repository.
func serveLastCommit(t *testing.T) (commit string) {
	repository := t.TempDir()
	testkit.Run(t, "git", "init", "--quiet", "--bare", "--initial-branch", "main", repository)
	testkit.Run(t, "git", "-C", repository, "fetch", "--quiet", "--update-shallow", testkit.Run(t, "git", "rev-parse", "--show-toplevel"), "HEAD:refs/heads/main")
	t.Setenv("GIT_CONFIG_COUNT", "1")
	t.Setenv("GIT_CONFIG_KEY_0", "url.file://"+repository+".insteadOf")
	t.Setenv("GIT_CONFIG_VALUE_0", "https://"+module)
	t.Setenv("GIT_ALLOW_PROTOCOL", "file")
	return testkit.Run(t, "git", "rev-parse", "HEAD")
}

func TestModuleThroughGit(t *testing.T) {
	commit, bin := serveLastCommit(t), t.TempDir()
	for name, value := range map[string]string{
		"GOPRIVATE": filepath.Dir(module),
		"GOBIN":     bin,
		// A module cache of its own keeps this copy out of the user's, which
		// still supplies the dependencies.
		"GOPROXY":    "file://" + testkit.Run(t, "go", "env", "GOMODCACHE") + "/cache/download," + testkit.Run(t, "go", "env", "GOPROXY"),
		"GOMODCACHE": t.TempDir(),
		"GOFLAGS":    "-modcacherw -trimpath",
	} {
		t.Setenv(name, value)
	}
	t.Chdir(t.TempDir())

	testkit.Run(t, "go", "install", module+"/cmd/titanic@"+commit)
	titanic := filepath.Join(bin, "titanic")
	testkit.WantText(t, testkit.Run(t, titanic, "version"), "titanic v")
	endpoint := serve(t, titanic, "serve")
	runMainJob(t, titanic, endpoint)

	testkit.Must(t, os.WriteFile("main.go", []byte(application), 0o600))
	testkit.Run(t, "go", "mod", "init", "example.com/application")
	testkit.Run(t, "go", "get", module+"/tsp@"+commit)
	testkit.Run(t, "go", "build", "-o", "application")
	testkit.WantText(t, testkit.Run(t, "./application", endpoint), "IMPORTED")
	linked := testkit.Run(t, "go", "list", "-deps")
	for _, heavy := range []string{"bbolt", "pgx", "viper", "net/http"} {
		if strings.Contains(linked, heavy) {
			t.Errorf("importing tsp links %s", heavy)
		}
	}
}
