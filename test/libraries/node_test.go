package libraries

import (
	"path/filepath"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func buildNodeLibrary(t *testing.T) { testkit.Run(t, "make", "-C", "../..", "sdk/node/dist/index.js") }

func TestNode(t *testing.T) {
	buildNodeLibrary(t)
	runScenarios(t, "node", "../../sdk/node/test/driver.mjs")
}

func TestNodesOwnTests(t *testing.T) {
	buildNodeLibrary(t)
	files, err := filepath.Glob("../../sdk/node/test/*.test.mjs")
	testkit.Must(t, err)
	runOwnTests(t, `# pass [1-9]`, append([]string{"node", "--test", "--test-reporter", "tap"}, files...)...)
}
