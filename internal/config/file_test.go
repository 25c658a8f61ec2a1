package config

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

var samples = []string{"testdata/sample.yaml", "testdata/sample.toml", "testdata/sample.json"}

func checkSample(t *testing.T, s Settings) {
	t.Helper()
	testkit.Same(t, []any{s.MaxSize, s.Timeout, s.MaxJobs, s.HTTP, s.HTTPToken, s.SendDisconnect, s.Brokers},
		[]any{int64(1024), time.Minute, int64(1_000_000), "", "007", true, []string{"tcp://127.0.0.1:7001", "tcp://127.0.0.1:7002"}})
	testkit.Same(t, s.Services, map[string]Service{
		"Mail.Send": {Defaults: wire.Options{Priority: new(-1), MaxAttempts: 5, Keep: 7 * day, Envelope: new(true)},
			Concurrency: 4, Rate: Rate{100, time.Minute}, Backoff: 5 * time.Second, MaxBackoff: 10 * time.Minute, MaxBytes: 1 << 30},
		"mail.send": {Backoff: 200 * time.Millisecond, MaxBackoff: 200 * time.Millisecond},
		"größe":     {Backoff: time.Hour, MaxBackoff: time.Hour, Rate: Rate{1, 5 * time.Second}},
	})
	schedule, err := periodic.ParseSchedule("30 2 * * *", "Europe/Berlin")
	testkit.Must(t, err)
	testkit.Same(t, s.Periodic, []periodic.Job{{Name: "Nightly", Schedule: schedule, Service: "Mail.Send",
		Body: testkit.Frames("a\nb\n", "", " c"), Options: wire.Options{TTL: time.Hour}}})
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	encode := func(e encoding.Encoding) func(string) string {
		return func(text string) string {
			encoded, err := e.NewEncoder().String(strings.ReplaceAll(text, "\n", "\r\n"))
			testkit.Must(t, err)
			return encoded
		}
	}
	for name, save := range map[string]func(string) string{
		"as is":          strings.Clone,
		"BOM and CRLF":   encode(unicode.UTF8BOM),
		"CR":             strings.NewReplacer("\n", "\r").Replace,
		"UTF-16LE":       encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":       encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16, no BOM": encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-32":         encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"other spelling": strings.NewReplacer("max-size", "MAX_SIZE", "max-attempts", "maxAttempts", "services", "Services", "time-zone", "timezone", "1 KiB", "1kib").Replace,
	} {
		for _, sample := range samples {
			t.Run(name+filepath.Ext(sample), func(t *testing.T) {
				for _, file := range []string{strings.ToUpper(filepath.Base(sample)), "titanic.conf"} {
					checkSample(t, mustLoad(t, Serve, "--config", write(t, file, save(testkit.ReadFile(t, sample)))))
				}
			})
		}
	}
}

func TestSparseFiles(t *testing.T) {
	for _, text := range []string{"", "# nothing\n", "---\n", "timeout:\nservices:\nperiodic: []\n---\n"} {
		testkit.Same(t, mustLoad(t, Serve, yamlFlag(t, text)).Describe(), Default().Describe())
	}
}

func TestYAMLAnchors(t *testing.T) {
	s := mustLoad(t, Serve, yamlFlag(t, "services:\n  a: &slow {concurrency: 1, ttl: 1h}\n  b: {<<: *slow, ttl: 2h}\n  007: *slow"))
	testkit.Same(t, []any{s.Services["b"].Concurrency, s.Services["b"].Defaults.TTL, s.Services["007"].Concurrency}, []any{1, 2 * time.Hour, 1})
}

func TestFaultsInFilesAreNamed(t *testing.T) {
	const job = "periodic:\n- {name: n, service: s, cron: '@daily'"
	for _, c := range [][3]string{
		{"yaml", "\nmax-szie: 1", `f.yaml:2: unknown key "max-szie"; did you mean "max-size"?`},
		{"json", "{\n\n\"brokers\": []}", `f.json:3: unknown key "brokers"; did you mean "broker"?`},
		{"toml", "colour = 1", `unknown key "colour"; the keys here are allow-client,`},
		{"yaml", "max-size: 1\nMax_Size: 2", `max-size is given twice`},
		{"json", `{"timeout": "1s", "timeout": "2s"}`, `timeout is given twice`},
		{"toml", "timeout = '1s'\ntimeout = '2s'", `timeout`},
		{"yaml", "timeout: 30", `f.yaml:1: timeout: "30" has no unit`},
		{"json", `{"heartbeat": 2.5}`, `heartbeat: "2.5" has no unit`},
		{"toml", "timeout = 30", `timeout: "30" has no unit`},
		{"toml", "\ntimeout = 30s", `line 2`},
		{"json", "{\n\"a\": 1,\n}", `line 3`},
		{"yaml", "services:\n\ta: {}", `line 2`},
		{"toml", "\ntimeout =\u00a0'1s'", `line 2 has a no-break space`},
		{"yaml", "timeout: [1s]", `timeout: want one value`},
		{"yaml", "timeout 30s", `want keys with values`},
		{"yaml", "timeout: 1s\n---\ntimeout: 2s", `second document`},
		{"yaml", "http-token: !abc", `put it in quotes`},
		{"yaml", "http-token: &abc", `put it in quotes`},
		{"yaml", "a: &a [*a]", `nested too deeply`},
		{"yaml", "\nservices: {gr\xf6\xdfe: {}}", `line 2 is not UTF-8`},
		{"yaml", "services: {a: {concurency: 1}}", `services: "a": unknown key "concurency"; did you mean "concurrency"?`},
		{"yaml", "services: {a: {ttl: 5}}", `services: "a": ttl: "5" has no unit`},
		{"yaml", "services: {a: {rate: 10}}", `such as 10/s`},
		{"yaml", "services: {a: {concurrency: 0}}", `above zero`},
		{"yaml", "services: {a: {coalesce: c}}", `unknown key "coalesce"`},
		{"yaml", job + ", options: {gather: true}}", `needs "coalesce"`},
		{"yaml", "services: {a: {key: k}}", `unknown key "key"`},
		{"yaml", "services: {a: {priority: 3000000000}}", `"priority"`},
		{"yaml", "services: {a: {backoff: 1m, max-backoff: 1s}}", `contradict`},
		{"yaml", "services: {a: {}, a: {}}", `"a" is given twice`},
		{"yaml", "services: {titanic.x: {}}", `Titanic's own`},
		{"yaml", "services: all", `want names`},
		{"toml", "[services.mail.send]\nttl = '1h'", `[services."mail.send"]`},
		{"yaml", "periodic: [{cron: '@daily'}]", `no "name"`},
		{"yaml", "periodic: [{name: n}]", `needs a name, "cron" and "service"`},
		{"yaml", job + "}\n- {name: n}", `"n" is given twice`},
		{"yaml", job + ", time-zone: Berlin}", `periodic: "n": unknown time zone "Berlin"`},
		{"yaml", job + ", body: {a: 1}}", `body: want a value`},
		{"yaml", job + ", body: []}", `no body`},
		{"yaml", job + ", options: {key: k}}", `options: unknown key "key"`},
		{"yaml", job + ", body: abc}\nmax-size: 2", `periodic job "n": too-large`},
	} {
		// A flag that overrides a faulty value does not excuse it.
		_, err := load(t, Serve, "--timeout=1s", "--config", write(t, "f."+c[0], c[1]))
		testkit.WantError(t, err, "f."+c[0], c[2])
	}
}

func TestTheManualListsEverySetting(t *testing.T) {
	manual := testkit.ReadFile(t, "../../docs/configuration.md")
	listed := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z-]+)` \\| ([^|]+) \\|").FindAllStringSubmatch(manual, -1) {
		if _, again := listed[row[1]]; !again {
			listed[row[1]] = row[2]
		}
	}
	for _, row := range table {
		defaultText, ok := listed[row.name]
		if !ok || row.defaultText != "" && defaultText != "`"+row.defaultText+"`" || row.defaultText == "" && strings.HasPrefix(defaultText, "`") {
			t.Errorf("%s has the default %q, and the manual says %q", row.name, row.defaultText, defaultText)
		}
		delete(listed, row.name)
	}
	testkit.Same(t, listed, map[string]string{})
}

func TestTheManualsExamplesLoad(t *testing.T) {
	for _, page := range []string{"configuration", "jobs", "security"} {
		examples := regexp.MustCompile("(?s)```(yaml|toml)\n(.*?)```").FindAllStringSubmatch(testkit.ReadFile(t, "../../docs/"+page+".md"), -1)
		if len(examples) == 0 {
			t.Errorf("%s has no example", page)
		}
		for _, example := range examples {
			mustLoad(t, Storage, "--config", write(t, page+"."+example[1], example[2]))
		}
	}
}

func FuzzFile(f *testing.F) {
	for _, sample := range samples {
		f.Add([]byte(testkit.ReadFile(f, sample)))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, err := decodeText(data)
		if err != nil {
			return
		}
		s := Settings{file: "fuzz", Defaults: Default().Defaults}
		if _, err := s.parseFile(text); err != nil {
			testkit.WantError(t, err, "fuzz")
			return
		}
		for name, service := range s.Services {
			if wire.CheckService(name) != nil || service.Backoff <= 0 || service.Backoff > service.MaxBackoff {
				t.Fatalf("accepted %q: %+v", name, service)
			}
		}
	})
}
