package libraries

import (
	"path/filepath"
	"testing"

	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestMain(m *testing.M) { bintest.Main(m) }

func TestGo(t *testing.T) {
	program := filepath.Join(t.TempDir(), "driver")
	testkit.Run(t, "go", "build", "-buildvcs=false", "-o", program, "./driver")
	runScenarios(t, program)
}
