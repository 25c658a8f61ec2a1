package server_test

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

// serveArgs returns the arguments of a server with new data and a free port.
func serveArgs(t *testing.T) (args []string, endpoint string) {
	endpoint = testkit.FreeEndpoint(t)
	return []string{"serve", "--http", "off", "--bind", endpoint, "--data", t.TempDir()}, endpoint
}

func TestKillLosesNothingThatWasAcknowledged(t *testing.T) {
	t.Parallel()
	args, endpoint := serveArgs(t)
	r := rigAt(t, endpoint)
	acknowledged := map[string]string{}
	for round := range 3 {
		server := bintest.Start(t, args...)
		peer := testkit.Dial(t, endpoint, socket.Options{Type: socket.Dealer})
		for n := range 500 {
			peer.Send("", "MDPC01", wire.ServiceRequest, "s", fmt.Sprint(round, n))
		}
		for n := range 100 {
			acknowledged[r.Accepted(peer.Receive()[3:])] = fmt.Sprint(round, n)
		}
		server.Signal(syscall.SIGKILL)
		server.Wait()
		peer.Close()
	}
	bintest.Start(t, args...)
	r.workers("s", 2, echo)
	for id, body := range acknowledged {
		r.Want(r.Outcome(id), "200", body)
	}
}

func TestStopsCleanlyOwnsItsDataAndLogsNoBodies(t *testing.T) {
	t.Parallel()
	args, endpoint := serveArgs(t)
	r := rigAt(t, endpoint)
	server := bintest.Start(t, args...)
	r.workers("s", 1, func(body []string) []string { return []string{"\x00TITANIC-FAIL", body[0]} })
	id := r.Request("s", "confidential")
	r.Want(r.Outcome(id), "400", "failed", "confidential")

	bintest.Run(t, args...).Want(t, 1, "in use")
	if log := server.Stop().Want(t, 0).Stderr; strings.Contains(log, "confidential") {
		t.Errorf("the log holds a body:\n%s", log)
	}
	verbose := bintest.Start(t, append(args, "-v")...)
	r.Want(r.Call(wire.ServiceReply, id), "400", "failed", "confidential")
	verbose.Await("confidential")
}

func TestTellsSystemdWhenItIsReadyAndWhenItStops(t *testing.T) {
	t.Parallel()
	dir, err := os.MkdirTemp("", "notify") // short, as socket paths must be
	testkit.Must(t, err)
	defer func() { testkit.Must(t, os.RemoveAll(dir)) }()
	systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(dir, "socket")})
	testkit.Must(t, err)
	defer func() { testkit.Must(t, systemd.Close()) }()
	deadline, _ := testkit.Context(t).Deadline()
	testkit.Must(t, systemd.SetDeadline(deadline))
	expect := func(want string) {
		state := make([]byte, 64)
		n, err := systemd.Read(state)
		testkit.Must(t, err)
		testkit.Same(t, string(state[:n]), want)
	}
	args, _ := serveArgs(t)
	server := bintest.Command{Args: args, Env: []string{"NOTIFY_SOCKET=" + systemd.LocalAddr().String()}}.Start(t)
	expect("READY=1")
	server.Signal(syscall.SIGTERM)
	expect("STOPPING=1")
}

// runLimited runs a server under a shell's ulimit, and returns a way to read its log.
func runLimited(t *testing.T, limit, endpoint string, args ...string) (r *rig, log func() string) {
	file := filepath.Join(t.TempDir(), "log")
	server, err := proc.Start(file, append([]string{"sh", "-c", "ulimit " + limit + ` && exec "$@"`, "sh", bintest.Path()}, args...)...)
	testkit.Must(t, err)
	t.Cleanup(func() {
		if err := server.Ended(); err != nil {
			t.Errorf("the server ended: %v", err)
		}
		server.Kill()
	})
	return rigAt(t, endpoint), func() string { return testkit.ReadFile(t, file) }
}

func TestShortageOfDescriptorsIsLoggedAndPasses(t *testing.T) {
	t.Parallel()
	args, endpoint := serveArgs(t)
	r, log := runLimited(t, "-n 100", endpoint, args...)
	r.workers("s", 1, echo)
	r.Collect(r.Batch("s", 1))

	var conns []net.Conn
	closeAll := sync.OnceFunc(func() {
		for _, conn := range conns {
			_ = conn.Close() // some were hung up on
		}
	})
	defer closeAll()
	for range 200 {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(r.endpoint, "tcp://"))
		if !errors.Is(err, syscall.ECONNRESET) {
			testkit.Must(t, err)
			conns = append(conns, conn)
		}
	}
	testkit.Until(t, "the warning", func() bool { return strings.Contains(log(), "file descriptors") })
	r.Collect(r.Batch("s", 5))
	closeAll()
	later := rigAt(t, r.endpoint)
	later.Collect(later.Batch("s", 5))
}

func TestRegistrationsLeaveDescriptorsForJobs(t *testing.T) {
	t.Parallel()
	endpoint := brokertest.StartStock(t, "", brokertest.Exact).Endpoint
	r, log := runLimited(t, "-n 256", endpoint, "serve", "--http", "off", "--broker", endpoint, "--data", t.TempDir())
	absent := r.Request("absent", "x")
	waiters := testkit.Dial(t, endpoint, socket.Options{Type: socket.Dealer})
	for range 100 {
		waiters.Send("", "MDPC01", wire.ServiceWait, absent, "60000")
	}
	testkit.Until(t, "the warning", func() bool { return strings.Contains(log(), "cannot add a registration") })
	r.workers("s", 1, echo)
	id := r.Request("s", "x")
	r.awaitRuns(1)
	r.Want(r.Outcome(id), "200", "x")
}

func TestOversizeRequestsAreAnsweredUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	args, endpoint := serveArgs(t)
	r, _ := runLimited(t, "-d 1000000", endpoint, args...)
	mebibyte := strings.Repeat("x", 1<<20)
	for _, body := range [][]string{{strings.Repeat(mebibyte, 17)}, {strings.Repeat(mebibyte, 60)}, make([]string, 300_000)} {
		r.WantRefusal(r.Call(wire.ServiceRequest, append([]string{"s"}, body...)...), "400", wire.CodeTooLarge)
	}
	r.Request("s", strings.Repeat(mebibyte, 16))
}
