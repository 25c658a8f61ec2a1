package server_test

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/spf13/pflag"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
	"github.com/titanic/titanic/mdp"
)

// reloadable is a server in this process, where the race detector sees it.
type reloadable struct {
	*testing.T
	server.Addresses
	dir     string
	log     testkit.Buffer
	hangups chan os.Signal
	results chan error
}

func (r *reloadable) write(name, text string) {
	testkit.Must(r, os.WriteFile(filepath.Join(r.dir, name), []byte(text), 0o600))
}

func newReloadable(t *testing.T) *reloadable {
	return &reloadable{T: t, dir: t.TempDir(), hangups: make(chan os.Signal), results: make(chan error, 1)}
}

func (r *reloadable) start(text string, args ...string) {
	r.write("titanic.yaml", text)
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	config.Serve.AddFlags(flags)
	testkit.Must(r, flags.Parse(append([]string{"--config", filepath.Join(r.dir, "titanic.yaml"), "--bind", testkit.AnyPort, "--http=127.0.0.1:0", "--data", r.dir}, args...)))
	settings, err := config.Serve.Load(flags)
	testkit.Must(r, err)
	ready := make(chan server.Addresses, 1)
	testkit.Background(r, func(ctx context.Context) error {
		return server.Run(ctx, settings, server.Options{
			Log: slog.New(slog.NewTextHandler(&r.log, nil)), OnReady: func(a server.Addresses) { ready <- a },
			Reload: r.hangups, OnReload: func() func(error) { return func(err error) { r.results <- err } },
		})
	})
	r.Addresses = testkit.Receive(r, "the server is ready", ready)
}

func (r *reloadable) reload(text string) error {
	r.write("titanic.yaml", text)
	r.hangups <- syscall.SIGHUP
	return testkit.Receive(r, "the reload ends", r.results)
}

// ask returns the status and the body. With a body, it is a POST.
func (r *reloadable) ask(token, path, body string) string {
	method := http.MethodGet
	if body != "" {
		method = http.MethodPost
	}
	request, _ := http.NewRequestWithContext(r.Context(), method, r.HTTP+path, strings.NewReader(body))
	request.Header = http.Header{"Authorization": {"Bearer " + token}, "Content-Type": {"application/json"}}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	text, _ := io.ReadAll(response.Body)
	return response.Status + " " + string(text)
}

func (r *reloadable) submit(service string) string {
	return r.ask("", "/api/v1/jobs", `{"service": "`+service+`", "frames": ["x"]}`)
}

func TestAReloadChangesLimitsDefaultsAndSchedules(t *testing.T) {
	for name, url := range map[string]string{"bbolt": "", "postgres": pgtest.New(t).Database(t)} {
		t.Run(name, func(t *testing.T) {
			r := newReloadable(t)
			r.start("services: {s: {group-concurrency: 1, group: g, rate: 1/h, shared-limits: true}}", "--postgres", url)
			jobs, gate := rigAt(t, r.Broker), make(chan struct{})
			jobs.workers("s", 3, jobs.gated(gate))
			for range 3 {
				testkit.WantText(t, r.submit("s"), "201")
			}
			jobs.awaitRuns(1)

			const limits = "services: {s: {group-concurrency: 3, max-jobs: none}}\ndefaults: {max-jobs: 1, priority: 7}\n"
			testkit.Must(t, r.reload(limits+"max-size: 1MiB\nperiodic: {p: {cron: '@every 1s', service: tick}}"))
			jobs.awaitRuns(3)
			testkit.WantText(t, r.log.String(), "setting=services[s]", "setting=periodic[p] from=none", `need a restart" settings=max-size`)

			testkit.WantError(t, r.reload("http-token: \"a\\u0001\""), "--http-token")
			testkit.WantError(t, r.reload("max-jobs: 1\ndefaults: {kepe: 1s}"), "kepe")
			testkit.WantText(t, r.ask("", "/metrics", ""), "titanic_reload_failed 1", "titanic_settings_need_restart 1")
			testkit.WantText(t, r.submit("s"), "201")
			testkit.WantText(t, r.submit("other"), "201")
			testkit.WantText(t, r.submit("other"), "507", "quota of 1 jobs")
			testkit.Until(t, "a tick's job has the defaults", func() bool {
				return strings.Contains(r.ask("", "/api/v1/jobs?service=tick", ""), `"priority":7`)
			})
			if url != "" {
				conn, err := pgx.Connect(t.Context(), url)
				testkit.Must(t, err)
				defer func() { _ = conn.Close(t.Context()) }()
				_, err = conn.Exec(t.Context(), `SELECT titanic.submit('other', '')`)
				testkit.WantError(t, err, "quota")
				_, err = conn.Exec(t.Context(), `SELECT titanic.submit('s', ''), titanic.submit('sql', '')`)
				testkit.Must(t, err)
				testkit.Until(t, "a job by SQL has the defaults", func() bool {
					return strings.Contains(r.ask("", "/api/v1/jobs?service=sql", ""), `"priority":7`)
				})
			}

			testkit.Must(t, r.reload(""))
			testkit.WantText(t, r.submit("other"), "201")
			testkit.WantText(t, r.ask("", "/metrics", ""), "titanic_reload_failed 0", "titanic_settings_need_restart 0")
			close(gate)
		})
	}
}

func TestAReloadReplacesTokensAndEndsTheirWaits(t *testing.T) {
	r := newReloadable(t)
	r.write("token", "first-secret")
	const file = "http-token: operator\nhttp-worker-token-file: token"
	r.start(file)
	answer := make(chan string, 1)
	go func() {
		answer <- r.ask("first-secret", "/api/v1/work", `{"worker": "w17", "services": ["s"], "take": 1, "wait": "60s"}`)
	}()
	testkit.Until(t, "the worker waits", func() bool { return strings.Contains(r.ask("operator", "/api/v1/workers", ""), "w17") })

	r.write("token", "second-secret")
	testkit.Must(t, r.reload(file))
	testkit.WantText(t, testkit.Receive(t, "the wait ends", answer), "401")
	testkit.WantText(t, r.ask("first-secret", "/api/v1/work", `{"worker": "w"}`), "401")
	testkit.WantText(t, r.ask("second-secret", "/api/v1/work", `{"worker": "w"}`), "200")
	testkit.Same(t, strings.Contains(r.log.String(), "-secret"), false)
}

func TestARemovedKeyLosesItsConnectionsOnEverySocket(t *testing.T) {
	r, keys := newReloadable(t), brokertest.NewKeys(t)
	_, secret := config.FormatKeyFiles(keys.Server.Secret)
	r.write("secret", secret)
	kept, removed := keys.Operator, keys.Worker
	pirate, star := "ipc://"+filepath.Join(r.dir, "p"), testkit.FreeEndpoint(t)
	file := func(allowed ...*curve.Client) string {
		text := "curve-key-file: secret\nallow-operator:"
		for _, key := range allowed {
			text += fmt.Sprintf("\n- %q", key.Secret.Public())
		}
		return text
	}
	r.start(file(kept, removed), "--feed", testkit.AnyPort, "--trace", testkit.AnyPort, "--freelance", testkit.FreeEndpoint(t),
		"--pirate", "p="+pirate, "--star=primary", "--star-bind", star, "--star-peer", testkit.FreeEndpoint(t))
	feed, err := chp.EndpointsOf(r.Feed)
	testkit.Must(t, err)

	question := mdp.Message{Kind: mdp.Client, Service: mdp.MMIService, Body: testkit.Frames("s")}.Frames()
	connect := func(key *curve.Client, endpoint string, kind socket.Type, first [][]byte) *testkit.Peer {
		peer := testkit.Dial(t, endpoint, socket.Options{Type: kind, Client: key})
		testkit.Same(t, testkit.Receive(t, "it connects to "+endpoint, peer.Events).Kind, socket.Connected)
		if kind == socket.Sub {
			testkit.Must(t, peer.Do(func(s *socket.Socket) error { return s.Subscribe("") }))
		} else if first != nil {
			testkit.Must(t, peer.Do(func(s *socket.Socket) error { return s.Send(first) }))
		}
		if kind == socket.Sub || first != nil {
			testkit.Receive(t, "an answer from "+endpoint, peer.Messages)
		}
		return peer
	}
	active := func(key *curve.Client) []*testkit.Peer {
		return []*testkit.Peer{
			connect(key, r.Freelance, socket.Dealer, testkit.Frames("PING")), connect(key, pirate, socket.Dealer, testkit.Frames("\x01")),
			connect(key, feed.Publisher, socket.Sub, nil), connect(key, r.Trace, socket.Sub, nil), connect(key, star, socket.Sub, nil),
			connect(key, r.Broker, socket.Dealer, question),
		}
	}
	staying := active(kept)
	leaving := append(active(removed), connect(removed, r.Feed, socket.Dealer, nil), connect(removed, feed.Collector, socket.Pub, nil), connect(removed, r.Broker, socket.Dealer, nil))

	testkit.Must(t, r.reload(file(kept, keys.Client)))
	for _, peer := range leaving {
		testkit.Same(t, testkit.Receive(t, "the connection ends", peer.Events).Kind, socket.Disconnected)
		testkit.Same(t, testkit.Receive(t, "the key is refused", peer.Events).Kind, socket.Refused)
	}
	connect(keys.Client, r.Broker, socket.Dealer, question)
	for _, peer := range staying {
		testkit.Same(t, len(peer.Events), 0)
	}
	testkit.WantText(t, r.log.String(), "from=allowed to=none", "from=none to=allowed")
}

func TestSIGHUPNeverKillsAndSystemdHearsOfIt(t *testing.T) {
	for _, command := range []string{"serve", "broker"} {
		dir := t.TempDir()
		systemd, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(dir, "n")})
		testkit.Must(t, err)
		testkit.Must(t, systemd.SetDeadline(time.Now().Add(testkit.Timeout)))
		// With no file of settings. The start lasts until the token is written.
		token := filepath.Join(dir, "token")
		testkit.Must(t, syscall.Mkfifo(token, 0o600))
		p := bintest.Command{
			Args: []string{command, "--bind", testkit.AnyPort, "--http=127.0.0.1:0", "--http-token-file", token},
			Env:  []string{"NOTIFY_SOCKET=" + systemd.LocalAddr().String()},
		}.Start(t)
		pipe, err := os.OpenFile(token, os.O_WRONLY, 0)
		testkit.Must(t, err)
		p.Signal(syscall.SIGHUP)
		_, err = pipe.WriteString("secret")
		testkit.Must(t, err)
		testkit.Must(t, pipe.Close())
		for _, want := range []string{"READY=1", "RELOADING=1\nMONOTONIC_USEC=", "READY=1"} {
			message := make([]byte, 200)
			n, err := systemd.Read(message)
			testkit.Must(t, err)
			testkit.WantText(t, string(message[:n]), want)
		}
		p.Stop().Want(t, 0, `"reloaded the settings" file=none changes=0`)
		testkit.Must(t, systemd.Close())
	}
}
