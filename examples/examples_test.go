package examples_test

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestEachClientWithTheOtherLanguagesWorker(t *testing.T) {
	python, bin := testkit.Python(t), t.TempDir()
	testkit.Run(t, "go", "build", "-buildvcs=false", "-o", bin, "./client", "./worker")
	t.Run("Python client", func(t *testing.T) {
		broker := servertest.Start(t).Endpoint
		runPair(t, []string{python, "python/client.py", "all aboard", broker}, []string{filepath.Join(bin, "worker"), "-broker", broker})
	})
	t.Run("Go client", func(t *testing.T) {
		broker := servertest.Start(t).Endpoint
		runPair(t, []string{filepath.Join(bin, "client"), "-broker", broker, "all aboard"}, []string{python, "python/worker.py", broker})
	})
	t.Run("a Python handler that raises once", func(t *testing.T) {
		const program = `import sys; sys.path.insert(0, "python"); import worker
handlers = [worker.upper, lambda body: 1 / 0]
worker.work(lambda body: handlers.pop()(body))`
		broker := servertest.Start(t).Endpoint
		runPair(t, []string{filepath.Join(bin, "client"), "-broker", broker, "all aboard"}, []string{python, "-c", program, broker})
	})
}

func runPair(t *testing.T, clientArgs, workerArgs []string) {
	testkit.Start(t, workerArgs...)
	client := exec.CommandContext(testkit.Context(t), clientArgs[0], clientArgs[1:]...)
	client.Stderr = t.Output()
	if out, err := client.Output(); err != nil || string(out) != "ALL ABOARD\n" {
		t.Errorf("the client printed %q, %v", out, err)
	}
}
