package docs

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/cli/procgroup"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestMain(m *testing.M) { bintest.Main(m) }

const (
	serve = "titanic serve &\nuntil titanic status >/dev/null; do sleep 0.05; done\n"
	// installed stands in for the Debian package, with a data file of the oldest format.
	installed = `. "$PROJECT/test/docs/testdata/systemd.bash"
mkdir -p etc/titanic var/lib/titanic var/backups
sed "s|/var/|$PWD/var/|" "$PROJECT/packaging/titanic.yaml" >etc/titanic/titanic.yaml
gzip -dc "$PROJECT/testdata/format1.db.gz" >var/lib/titanic/titanic.db
systemctl start titanic
`
)

// A guide's sh blocks run in one shell, and their "# " lines are what they must print.
// Any other block that starts with a file's name in a comment is saved as that file.
func TestTheGuidesWorkAsWritten(t *testing.T) {
	root, err := filepath.Abs("../..")
	testkit.Must(t, err)
	for page, takenForGranted := range map[string]string{
		"tutorial.md":  "",
		"batches.md":   serve,
		"flows.md":     serve,
		"systemd.md":   installed,
		"upgrading.md": installed,
		"testing.md":   `go mod init example.com/shop; go work init . "$PROJECT"; export PYTHONPATH=$PROJECT/sdk/python PYTHONDONTWRITEBYTECODE=1` + "\n",
	} {
		t.Run(page, func(t *testing.T) {
			t.Parallel()
			dir, http, text := t.TempDir(), testkit.FreeAddress(t), read(t, "docs/"+page)
			for _, file := range regexp.MustCompile("(?s)```\\w+\n((?://|#) (\\w+\\.\\w+)\n.*?)```").FindAllStringSubmatch(text, -1) {
				testkit.Must(t, os.WriteFile(filepath.Join(dir, file[2]), []byte(file[1]), 0o600))
			}
			script := strings.Join(find("(?s)```sh\n(.*?)```", text), "")
			want := strings.Join(find(`(?m)^#(?: |$)(.*\n)`, script), "")
			script = strings.NewReplacer("127.0.0.1:5580", http, " /etc/", " ./etc/", " /var/", " ./var/").Replace(script)

			var stderr testkit.Buffer
			shell := exec.CommandContext(t.Context(), "bash", "-ec", "trap 'set +e; kill -9 $(jobs -p); wait' EXIT\n"+takenForGranted+script)
			shell.Dir, shell.Stderr, shell.SysProcAttr = dir, &stderr, procgroup.Own()
			shell.Env = append(proc.EnvWithout("TITANIC_"), "TITANIC_BIND="+testkit.FreeEndpoint(t), "TITANIC_HTTP="+http,
				"PATH="+filepath.Dir(bintest.Path())+":"+os.Getenv("PATH"), "PROJECT="+root, "GOWORK=")
			if got, err := outputWithin(shell); err != nil || want == "" || !matches(got, want) {
				t.Errorf("got %v and\n%s\nwant\n%s\nstderr:\n%s", err, got, want, stderr.String())
			}
		})
	}
}

// outputWithin kills the shell's process group if a command hangs. The time allows for a cold Go build.
func outputWithin(shell *exec.Cmd) (string, error) {
	var stdout testkit.Buffer
	shell.Stdout = &stdout
	if err := shell.Start(); err != nil {
		return "", err
	}
	defer time.AfterFunc(4*testkit.Timeout, func() { _ = syscall.Kill(-shell.Process.Pid, syscall.SIGKILL) }).Stop()
	err := shell.Wait()
	return stdout.String(), err
}

// matches compares output with a guide's. Spacing, UUIDs, times and durations may differ.
// In want, "..." stands for any text within a line, and alone on a line for any lines.
func matches(got, want string) bool {
	varying := regexp.MustCompile(`\b([0-9a-f]{32}|\d{4}-[\d:T-]+Z|[\d.]+[mµ]?s)\b`)
	normal := func(text string) string {
		return regexp.MustCompile(`[ \t]+`).ReplaceAllString(varying.ReplaceAllString(text, "_"), " ")
	}
	pattern := regexp.MustCompile(`(?m)^\\\.\\\.\\\.\n`).ReplaceAllString(regexp.QuoteMeta(normal(want)), `(.*\n)*`)
	return regexp.MustCompile("^" + strings.ReplaceAll(pattern, `\.\.\.`, ".*") + "$").MatchString(normal(got))
}

func TestOutputIsComparedWithAGuides(t *testing.T) {
	const want = "took 9ms ...\n...\nend\n"
	for got, same := range map[string]bool{
		"took  1.5s in all\na\nb\nend\n": true,
		"took 9ms \nend\n":               true,
		"took 9 in all\nend\n":           false,
		"took 9ms in all\nend\nmore\n":   false,
		"first\ntook 9ms in all\nend\n":  false,
		"took 9ms in all\nthe end\n":     false,
	} {
		if matches(got, want) != same {
			t.Errorf("%q matches: %v", got, !same)
		}
	}
}
