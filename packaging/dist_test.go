//go:build packaging

package packaging

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/internal/testing/testkit"
)

const module = "github.com/titanic/titanic"

func run(t *testing.T, argv ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%q: %v\n%s%s", argv, err, output, &stderr)
	}
	return strings.TrimSpace(string(output))
}

func start(t *testing.T, argv ...string) *proc.Process {
	t.Helper()
	process, err := proc.Start(filepath.Join(t.TempDir(), "log"), argv...)
	testkit.Must(t, err)
	t.Cleanup(process.Kill)
	return process
}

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
	server := start(t, append(command, "--data", "data", "--bind", endpoint, "--http", testkit.FreeAddress(t))...)
	hear("READY=1")
	t.Cleanup(func() {
		server.Signal(syscall.SIGTERM)
		hear("STOPPING=1")
		testkit.Until(t, "the server ends", func() bool { return server.Ended() != nil })
		testkit.WantText(t, server.Ended().Error(), "exit status 0")
		testkit.Must(t, systemd.Close())
	})
	start(t, command[0], "worker", "upper", "--broker", endpoint, "--", "tr", "a-z", "A-Z")
	return endpoint
}

func runMainJob(t *testing.T, titanic, endpoint string) {
	t.Helper()
	id := run(t, titanic, "submit", "upper", "hello", "--broker", endpoint)
	testkit.WantText(t, run(t, titanic, "reply", id, "--wait", "30s", "--broker", endpoint), "HELLO")
	run(t, titanic, "close", id, "--broker", endpoint)
}

func TestPackages(t *testing.T) {
	dist := t.TempDir()
	t.Setenv("VERSION", "v1.2.3-rc1")
	files := strings.Split(run(t, "./dist.sh", dist), "\n")
	tarball, deb := files[0], files[1]
	t.Chdir(dist)
	run(t, "sha256sum", "--check", "SHA256SUMS")

	t.Run("tarball", func(t *testing.T) {
		t.Chdir(t.TempDir())
		run(t, "tar", "-xf", tarball, "--strip-components", "1")
		runMainJob(t, "bin/titanic", serve(t, "bin/titanic", "serve"))
	})
	t.Run("deb", func(t *testing.T) {
		t.Chdir(t.TempDir())
		run(t, "dpkg-deb", "--raw-extract", deb, "root")
		testkit.WantText(t, run(t, "cat", "root/DEBIAN/control"), "Version: 1.2.3~rc1", "libzmq5", "libc6", "adduser")
		testkit.WantText(t, run(t, "cat", "root/DEBIAN/conffiles"), "/etc/titanic/titanic.yaml")
		testkit.WantText(t, run(t, "dpkg-deb", "--contents", deb), "completions/titanic", "_titanic", "titanic.fish", "alerts.yml", "docs/install.md")
		testkit.WantText(t, run(t, "root/usr/bin/titanic", "version"), "1.2.3~rc1")

		_, after, _ := strings.Cut(run(t, "cat", "root/lib/systemd/system/titanic.service"), "\nExecStart=")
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

// This takes the last commit, as the go command would from the real repository.
func TestModuleThroughGit(t *testing.T) {
	repository, commit := t.TempDir(), run(t, "git", "rev-parse", "HEAD")
	run(t, "git", "init", "--quiet", "--bare", "--initial-branch", "main", repository)
	run(t, "git", "-C", repository, "fetch", "--quiet", "--update-shallow", run(t, "git", "rev-parse", "--show-toplevel"), "HEAD:refs/heads/main")
	bin := t.TempDir()
	for name, value := range map[string]string{
		"GIT_CONFIG_COUNT":   "1",
		"GIT_CONFIG_KEY_0":   "url.file://" + repository + ".insteadOf",
		"GIT_CONFIG_VALUE_0": "https://" + module,
		"GIT_ALLOW_PROTOCOL": "file",
		"GOPRIVATE":          filepath.Dir(module),
		"GOBIN":              bin,
		// A module cache of its own keeps this copy out of the user's, which
		// still supplies the dependencies.
		"GOPROXY":    "file://" + run(t, "go", "env", "GOMODCACHE") + "/cache/download," + run(t, "go", "env", "GOPROXY"),
		"GOMODCACHE": t.TempDir(),
		"GOFLAGS":    "-modcacherw -trimpath",
	} {
		t.Setenv(name, value)
	}
	t.Chdir(t.TempDir())

	run(t, "go", "install", module+"/cmd/titanic@"+commit)
	titanic := filepath.Join(bin, "titanic")
	testkit.WantText(t, run(t, titanic, "version"), "titanic v")
	endpoint := serve(t, titanic, "serve")
	runMainJob(t, titanic, endpoint)

	testkit.Must(t, os.WriteFile("main.go", []byte(application), 0o600))
	run(t, "go", "mod", "init", "example.com/application")
	run(t, "go", "get", module+"/tsp@"+commit)
	run(t, "go", "build", "-o", "application")
	testkit.WantText(t, run(t, "./application", endpoint), "IMPORTED")
	linked := run(t, "go", "list", "-deps")
	for _, heavy := range []string{"bbolt", "pgx", "viper", "net/http"} {
		if strings.Contains(linked, heavy) {
			t.Errorf("importing tsp links %s", heavy)
		}
	}
}
