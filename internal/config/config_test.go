package config

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

func TestMain(m *testing.M) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, envPrefix) {
			_ = os.Unsetenv(name)
		}
	}
	m.Run()
}

func load(t *testing.T, set Set, args ...string) (Settings, error) {
	t.Helper()
	flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
	set.AddFlags(flags)
	testkit.Must(t, flags.Parse(args))
	return set.Load(flags)
}

func mustLoad(t *testing.T, set Set, args ...string) Settings {
	t.Helper()
	s, err := load(t, set, args...)
	testkit.Must(t, err)
	return s
}

func write(t *testing.T, name, text string) string {
	t.Helper()
	if !filepath.IsAbs(name) {
		name = filepath.Join(t.TempDir(), name)
	}
	testkit.Must(t, os.MkdirAll(filepath.Dir(name), 0o700))
	testkit.Must(t, os.WriteFile(name, []byte(text), 0o600))
	return name
}

func yamlFlag(t *testing.T, text string) string { return "--config=" + write(t, "titanic.yaml", text) }

func TestDefaults(t *testing.T) {
	testkit.Same(t, Default(), Settings{Defaults: Service{Backoff: time.Second, MaxBackoff: 10 * time.Minute}, Bind: "tcp://127.0.0.1:5555", Dialect: "mdp01", Data: "./titanic-data", Timeout: 30 * time.Second,
		Heartbeat: 2500 * time.Millisecond, MaxSize: 16 << 20, MaxReplySize: 64 << 20, QueueExpiry: time.Minute,
		QueueLimit: 100_000, HTTP: "127.0.0.1:5580", LogFormat: "text"})
	testkit.Same(t, mustLoad(t, Serve).Brokers, nil)
	testkit.Same(t, mustLoad(t, Client).Brokers, []string{"tcp://127.0.0.1:5555"})
	for _, row := range table {
		if !All.has(row.name) {
			t.Errorf("no command takes %s", row.name)
		}
	}
}

func TestFlagBeatsEnvironmentBeatsFile(t *testing.T) {
	t.Setenv("TITANIC_CONFIG", write(t, "a.yaml", "timeout: 1s\nheartbeat: 1s\nmax-size: 1KiB\npeer: [ipc://file]\npostgres: host=file"))
	t.Setenv("TITANIC_TIMEOUT", "2s")
	t.Setenv("TITANIC_MAX_SIZE", "2KiB")
	t.Setenv("TITANIC_PEER", "ipc://env")
	t.Setenv("TITANIC_HEARTBEAT", "")
	s := mustLoad(t, Serve, "--timeout", "3s", "--peer", "ipc://a", "--peer", "ipc://b", "--postgres=", "--http", "off", "-v")
	testkit.Same(t, []any{s.Timeout, s.MaxSize, s.Heartbeat, s.Peers, s.Postgres, s.HTTP, s.Verbose},
		[]any{3 * time.Second, int64(2048), time.Second, []string{"ipc://a", "ipc://b"}, "", "", true})
	testkit.Same(t, []Source{s.Source("timeout"), s.Source("max-size"), s.Source("heartbeat"), s.Source("bind")},
		[]Source{FromFlag, FromEnvironment, FromFile, FromDefault})
	testkit.Same(t, mustLoad(t, Serve, yamlFlag(t, "heartbeat: 9s")).Heartbeat, 9*time.Second)
}

func TestListsInTheEnvironment(t *testing.T) {
	for _, text := range []string{"tcp://a:1,tcp://b:2", "tcp://a:1 tcp://b:2", " tcp://a:1, tcp://b:2,\n", "tcp://a:1\r\ntcp://b:2,tcp://a:1"} {
		t.Setenv("TITANIC_BROKER", text)
		testkit.Same(t, mustLoad(t, Client).Brokers, []string{"tcp://a:1", "tcp://b:2"})
	}
	t.Setenv("TITANIC_PIRATE", "my service=ipc:///run/a b,x=y=ipc://p=q")
	testkit.Same(t, mustLoad(t, Broker).Pirates, []Pirate{{"my service", "ipc:///run/a b"}, {"x=y", "ipc://p=q"}})
}

func TestOtherVariablesDoNotStopACommand(t *testing.T) {
	for name, text := range map[string]string{"UUID": "1", "ATTEMPT": "1", "PORT": "x", "HTTP_PORT": "x", "TIMEOUT": "soon", "BROKERS": "x"} {
		t.Setenv(envPrefix+name, text)
	}
	testkit.Same(t, mustLoad(t, Client).Warnings, []string{"TITANIC_BROKERS is not a setting and is ignored; did you mean TITANIC_BROKER?"})
	_, err := load(t, Serve)
	testkit.WantError(t, err, "TITANIC_TIMEOUT", `"soon"`)
}

func TestBadFlagsAreNamed(t *testing.T) {
	for args, want := range map[string]string{
		"--timeout=30":                        `--timeout: "30" has no unit; write 30s`,
		"--timeout=0":                         "too short",
		"--heartbeat=-1s":                     "--heartbeat",
		"--max-size=0":                        "--max-size",
		"--max-size=2GiB":                     "at most 1GiB",
		"--max-jobs=-1":                       "--max-jobs",
		"--bind=127.0.0.1:5555":               "tcp://HOST:PORT",
		"--bind=":                             "--bind: it is empty",
		"--http=5580":                         "HOST:PORT",
		"--http=http://a:1":                   "not on a URL",
		"--log-format=xml":                    "text or json",
		"--pirate=tcp://a:1":                  "SERVICE=ENDPOINT",
		"--pirate=mmi.x=tcp://a:1":            "mmi.",
		"--star=primary":                      "--star needs --star-bind and --star-peer",
		"--star-peer=tcp://a:1":               "--star-peer needs --star and --star-bind",
		"--http-tls-key=k":                    "--http-tls-cert",
		"--allow-client=keys":                 "--allow-client needs --curve-key-file",
		"--feed=tcp://a:1,tcp://a:5":          "a server listens on one",
		"--queue-bytes=1MiB":                  "--queue-bytes and --max-size contradict",
		"--bind=ipc://a --broker=ipc://b":     "--bind and --broker contradict",
		"--peer=ipc://a --broker=ipc://b":     "--peer and --broker contradict",
		"--http-token=a --http-token-file=b":  "contradict",
		"--freelance-identity=tcp://a:1":      "needs --freelance",
		"--bind=ipc://a --freelance=ipc://a":  "both listen on ipc://a",
		"--bind=tcp://a:3 --feed=tcp://a:1":   "both listen on tcp://a:3",
		"--http=127.0.0.1:5555":               "both listen",
		"--bind=tcp://a:1 --peer=tcp://a:1":   "own peer",
		"--timeout=1 --max-size=x --star=odd": "--star",
	} {
		_, err := load(t, Serve, strings.Fields(args)...)
		testkit.WantError(t, err, want)
	}
}

func TestOneFileServesAllCommands(t *testing.T) {
	server := yamlFlag(t, "bind: tcp://*:7000\nfreelance: tcp://*:7001\nfeed: tcp://0.0.0.0:7002\nhttp-token-file: /absent")
	client := mustLoad(t, Client, server)
	testkit.Same(t, client.Brokers, []string{"tcp://127.0.0.1:7000"})
	testkit.Same(t, client.Freelance, nil)
	testkit.Same(t, mustLoad(t, Keys.With("feed"), server).Feed, []string{"tcp://127.0.0.1:7002"})
	testkit.Same(t, mustLoad(t, Client, server, "--freelance=ipc://a,ipc://b").Freelance, []string{"ipc://a", "ipc://b"})
	testkit.Same(t, mustLoad(t, Client, yamlFlag(t, "freelance: [ipc://a]")).Freelance, []string{"ipc://a"})
	_, err := load(t, Client, "--freelance=ipc://a", "--broker=ipc://b")
	testkit.WantError(t, err, "contradict")

	apart := yamlFlag(t, "bind: ipc://a\nbroker: ipc://a\npeer: ipc://b")
	testkit.Same(t, mustLoad(t, Serve, apart).Brokers, []string{"ipc://a"})
	testkit.Same(t, mustLoad(t, Serve, apart, "--bind=ipc://c").Brokers, nil)
	testkit.Same(t, mustLoad(t, Broker, apart).Peers, []string{"ipc://b"})
	_, err = load(t, Serve, yamlFlag(t, "broker: ipc://a\npeer: ipc://b"))
	testkit.WantError(t, err, "peer in ", "contradict")
}

func TestTheStoreIsNeverGuessed(t *testing.T) {
	testkit.Same(t, mustLoad(t, Serve, "--data=d", "--postgres=host=p").Postgres, "host=p")
	t.Setenv("TITANIC_POSTGRES", "host=p")
	_, err := load(t, Serve, "--data=d")
	testkit.WantError(t, err, "--data and TITANIC_POSTGRES contradict")
	testkit.Same(t, mustLoad(t, Storage, "--data=d").Postgres, "host=p") // migrate needs both
}

func TestClientAndWorkerTokens(t *testing.T) {
	file := write(t, "token", "w0rk\r\n")
	s := mustLoad(t, Serve, "--http-token=all", "--http-client-token=c", "--http-worker-token-file="+file)
	testkit.Same(t, []string{s.HTTPToken, s.HTTPClientToken, s.HTTPWorkerToken}, []string{"all", "c", "w0rk"})
	for _, name := range []string{"http-client-token", "http-worker-token"} {
		testkit.Same(t, slices.Contains(s.Describe(), Entry{name, "(hidden)", "flag"}), true)
		_, err := load(t, Serve, "--http-token=w0rk", "--"+name+"-file="+file)
		testkit.WantError(t, err, name+"-file", "every right")
		_, err = load(t, Serve, "--"+name+"=x", "--"+name+"-file="+file)
		testkit.WantError(t, err, "give one")
	}
}

func TestPathsAndTokens(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("HOME", "/home/someone")
	file := "--config=" + write(t, dir+"/t.yaml", "data: jobs\nhttp-token-file: token\nhttp-tls-ca: ~/ca.pem")
	_, err := load(t, All, file)
	testkit.WantError(t, err, "http-token-file in ")
	testkit.WantIs(t, err, fs.ErrNotExist)
	write(t, dir+"/token", "\n")
	_, err = load(t, All, file)
	testkit.WantError(t, err, "alone on one line")
	write(t, dir+"/token", "\ufeffs3cret\r\n")
	s := mustLoad(t, All, file)
	testkit.Same(t, []string{s.Data, s.HTTPToken, s.HTTPTLSCA}, []string{dir + "/jobs", "s3cret", "/home/someone/ca.pem"})
	s = mustLoad(t, All, file, "--data=here", "--http-token=other")
	testkit.Same(t, []string{s.Data, s.HTTPToken}, []string{"here", "other"})
}

func TestSecretsAreHidden(t *testing.T) {
	for connection, want := range map[string]string{
		"postgres://u:s3cret@a:1,b:2/db?sslmode=require":      "postgres://u:(hidden)@a:1,b:2/db?sslmode=require",
		"postgres://u:s3@c/r?et@a/db":                         "postgres://u:(hidden)@a/db",
		"postgres://u:s3cret?password=x@a/db":                 "postgres://u:(hidden)",
		"postgres://a:1/db?password=s3c@ret&x=1":              "postgres://a:(hidden)&x=1",
		"postgres://a/db?pass%77ord=s3cret&sslpassword=s3cre": "postgres://a/db?pass%77ord=(hidden)&sslpassword=(hidden)",
		"postgres://a/db?oauth_client_secret=s3cret":          "postgres://a/db?oauth_client_secret=(hidden)",
		"scram_client_key=s3cret user=u":                      "scram_client_key=(hidden) user=u",
		"postgres://u@a:5432/db":                              "postgres://u@a:5432/db",
		"u:s3cret@a/db?sslmode=disable":                       "u:(hidden)@a/db?sslmode=disable",
		`host=a password = 's3 \' cret' user=u`:               "host=a password = (hidden) user=u",
		`PASSWORD=s3\ cret://x sslpassword='s3cret`:           "PASSWORD=(hidden) sslpassword=(hidden)",
	} {
		entries := mustLoad(t, All, "--postgres", connection, "--http-token", "s3cret").Describe()
		for _, entry := range []Entry{{"postgres", want, "flag"}, {"http-token", "(hidden)", "flag"}} {
			if !slices.Contains(entries, entry) {
				t.Errorf("want %v; %s is shown as %s", entry, connection, hidePassword(connection))
			}
		}
	}
}

const day = 24 * time.Hour

func TestDurationsAndSizes(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "2.5s": 2500 * time.Millisecond, "1h 30m": 90 * time.Minute, "30 S": 30 * time.Second, "7d": 168 * time.Hour, "10 Minutes": 10 * time.Minute,
		"": -1, "30": -1, "1m30": -1, "-1s": -1, "1,5s": -1, "3M": -1, "1y": -1, "s": -1, "36501d": -1,
	} {
		if got, err := wire.ParseDuration(text); err == nil && got != want || (err != nil) != (want < 0) {
			t.Errorf("%q is %v, %v", text, got, err)
		}
	}
	for text, want := range map[string]int64{
		"4096": 4096, "1 KiB": 1024, "1kib": 1024, "1\u00a0KiB": 1024, "1.5MiB": 3 << 19, "1MB": 1e6, "10_000": 1e4,
		"": 0, "0": 0, "-1": 0, "1,5MiB": 0, "1.500": 0, "1 KiBs": 0, "9EiB": 0,
	} {
		if got, err := ParseSize(text); got != want || (err != nil) != (want == 0) {
			t.Errorf("%q is %v, %v", text, got, err)
		}
	}
}

func TestOptionFlags(t *testing.T) {
	parse := func(args ...string) (o wire.Options, err error) {
		flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
		AddOptionFlags(flags, &o)
		err = flags.Parse(args)
		return o, err
	}
	o, err := parse(strings.Fields("--key k --delay 1m --priority -2 --timeout 2m --max-attempts 3 --ttl 1h --keep 1d --envelope")...)
	testkit.Must(t, err)
	testkit.Same(t, o, wire.Options{Key: "k", Delay: time.Minute, Priority: new(-2), Timeout: 2 * time.Minute, MaxAttempts: 3, TTL: time.Hour, Keep: day, Envelope: new(true)})
	o, err = parse("--run-at", "2030-01-02 15:04:05z", "--envelope=false")
	testkit.Must(t, err)
	testkit.Same(t, o, wire.Options{RunAt: time.Date(2030, 1, 2, 15, 4, 5, 0, time.UTC), Envelope: new(false)})
	a, b, c := wire.ID{0xa}, wire.ID{0xb}, wire.ID{0xc}
	file := write(t, "uuids", fmt.Sprintf("\ufeff# parts\r\n\"%v\";\r\n\r\n %v # last", c, a))
	o, err = parse("--after", a.String()+","+b.String(), "--after-file", file, "--after-file", write(t, "none", ""), "--when=ended", "--inputs",
		"--group=g", "--ordered", "--coalesce=c", "--gather", "--meta=a=1=2", "--meta=b=")
	testkit.Must(t, err)
	testkit.Same(t, o, wire.Options{After: wire.NewIDList(a, b, c, a), When: wire.WhenEnded, Inputs: true, Group: "g", Ordered: new(true),
		Coalesce: "c", Gather: true, Meta: wire.NewMeta(map[string]string{"a": "1=2", "b": ""})})
	_, err = parse("--after-file", write(t, "junk", a.String()+"\nfirst"))
	testkit.WantError(t, err, `line 2: "first" is not a UUID`)
	o, _ = parse("--delay=0s")
	testkit.Same(t, o.WithDefaults(wire.Options{Delay: time.Hour}).Delay, 0)
	for _, bad := range []string{"--key=", "--ttl=5", "--max-attempts=0", "--run-at=2030-01-02", "--priority=high",
		"--after=", "--after=first", "--when=later", "--group=", "--meta=order"} {
		_, err := parse(bad)
		testkit.WantError(t, err, strings.Split(bad, "=")[0])
	}
}

func FuzzValues(f *testing.F) {
	for _, seed := range []string{"1h30m", "1.5 KiB", "a=tcp://b:1", "postgres://u:p@h?password=x", "10/5s"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, row := range table {
			var s Settings
			if s.assign(row, text, FromEnvironment) == nil {
				row.value(&s).String()
			}
		}
		if n, err := ParseSize(text); err == nil && n < 1<<53 {
			if back, err := ParseSize(formatSize(n)); back != n {
				t.Fatalf("%q is %d, and then %d, %v", text, n, back, err)
			}
		}
		if d, err := wire.ParseDuration(text); err == nil {
			if back, err := wire.ParseDuration(formatDuration(d)); back != d {
				t.Fatalf("%q is %v, and then %v, %v", text, d, back, err)
			}
		}
	})
}
