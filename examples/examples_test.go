package examples_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func pythonWithZMQ(t *testing.T) string {
	for _, dir := range append([]string{"/usr/bin"}, filepath.SplitList(os.Getenv("PATH"))...) {
		if python := filepath.Join(dir, "python3"); exec.CommandContext(t.Context(), python, "-c", "import zmq").Run() == nil {
			return python
		}
	}
	t.Fatal("no python3 has pyzmq; run make test, or install python3-zmq")
	return ""
}

func TestEachClientWithTheOtherLanguagesWorker(t *testing.T) {
	python, bin := pythonWithZMQ(t), t.TempDir()
	if out, err := exec.CommandContext(t.Context(), "go", "build", "-buildvcs=false", "-o", bin, "./client", "./worker").CombinedOutput(); err != nil {
		t.Fatalf("go build: %v\n%s", err, out)
	}
	t.Run("Python client", func(t *testing.T) {
		broker := servertest.Start(t).Endpoint
		runPair(t, []string{python, "python/client.py", "all aboard", broker}, []string{filepath.Join(bin, "worker"), "-broker", broker})
	})
	t.Run("Go client", func(t *testing.T) {
		broker := servertest.Start(t).Endpoint
		runPair(t, []string{filepath.Join(bin, "client"), "-broker", broker, "all aboard"}, []string{python, "python/worker.py", broker})
	})
}

func runPair(t *testing.T, clientArgs, workerArgs []string) {
	worker := exec.CommandContext(t.Context(), workerArgs[0], workerArgs[1:]...)
	worker.Stderr = t.Output()
	testkit.Must(t, worker.Start())
	t.Cleanup(func() { _ = worker.Wait() }) // the end of the test kills it

	client := exec.CommandContext(testkit.Context(t), clientArgs[0], clientArgs[1:]...)
	client.Stderr = t.Output()
	if out, err := client.Output(); err != nil || string(out) != "ALL ABOARD\n" {
		t.Errorf("the client printed %q, %v", out, err)
	}
}
