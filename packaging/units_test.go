package packaging

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestMain(m *testing.M) { bintest.Main(m) }

// directive returns the words after the first line of a file that starts with prefix.
func directive(t *testing.T, file, prefix string) []string {
	match := regexp.MustCompile(`(?m)^` + prefix + `(.*)`).FindStringSubmatch(testkit.ReadFile(t, file))
	if match == nil {
		t.Fatalf("%s has no %s", file, prefix)
	}
	return strings.Fields(match[1])
}

func TestUnitsRunAJobAndACrashIsNoWrongSetting(t *testing.T) {
	testkit.Must(t, syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{}))
	const serverUnit, workerUnit = "titanic.service", "titanic-worker@.service"
	endpoint := testkit.FreeEndpoint(t)
	server := bintest.Command{
		Args: []string{"serve", "--bind", endpoint, "--http", testkit.FreeAddress(t)}, Env: directive(t, serverUnit, "Environment="),
	}.Start(t)

	args := directive(t, workerUnit, "ExecStart=")[1:]
	for i, arg := range args {
		args[i] = strings.NewReplacer("%i", "up-per", "$OPTIONS", "--broker="+endpoint, "${COMMAND}", "tr a-z A-Z").Replace(arg)
	}
	worker := bintest.Command{Args: args, Env: directive(t, workerUnit, "Environment=")}.Start(t)
	testkit.WantText(t, bintest.Run(t, "submit", "--broker", endpoint, "--wait=20s", "up-per", "hello").Want(t, 0).Stdout, "HELLO")

	for _, process := range []*bintest.Process{worker, server} {
		process.Signal(syscall.SIGSEGV)
		process.Wait().Want(t, -1, "goroutine ")
	}
}

func TestTheContainersSettingsLoad(t *testing.T) {
	for _, variable := range append(directive(t, "Containerfile", "ENV "), "TITANIC_HTTP_TOKEN=SECRET") {
		name, value, _ := strings.Cut(variable, "=")
		t.Setenv(name, value)
	}
	empty := filepath.Join(t.TempDir(), "titanic.yaml")
	testkit.Must(t, os.WriteFile(empty, nil, 0o600))
	s := loadSettings(t, empty)
	testkit.Same(t, []string{s.Data, s.Bind, s.HTTP}, []string{directive(t, "Containerfile", "VOLUME ")[0], "tcp://0.0.0.0:5555", "0.0.0.0:5580"})
}

func TestAlertRules(t *testing.T) {
	testkit.Run(t, "promtool", "test", "rules", "alerts_test.yml")
}

func TestTheUnitsReloadFailsOnABadFile(t *testing.T) {
	args, file := directive(t, "titanic.service", "ExecReload=")[1:], filepath.Join(t.TempDir(), "titanic.yaml")
	args[len(args)-1] = file
	for text, status := range map[string]int{"defaults: {keep: 1h}": 0, "defaults: {kepe: 1h}": 2, "http: 0.0.0.0:5580": 2} {
		testkit.Must(t, os.WriteFile(file, []byte(text), 0o600))
		testkit.Same(t, bintest.Run(t, args...).Want(t, status).Stdout, "")
	}
}
