package libraries

import (
	"path/filepath"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// python is the start of a command that can import the library.
func python(t *testing.T) []string {
	library, err := filepath.Abs("../../sdk/python")
	testkit.Must(t, err)
	return []string{"env", "PYTHONPATH=" + library, testkit.Python(t)}
}

const pythonTests = "../../sdk/python/tests"

func TestPython(t *testing.T) { runScenarios(t, append(python(t), pythonTests+"/driver.py")...) }

func TestPythonWithAsyncHandlers(t *testing.T) {
	runScenarios(t, append(python(t), pythonTests+"/driver.py", "--async")...)
}

func TestPythonsOwnTests(t *testing.T) {
	runOwnTests(t, `Ran [1-9]\d* tests`, append(python(t), "-m", "unittest", "discover", "-s", pythonTests)...)
}
