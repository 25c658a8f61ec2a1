package docs

import (
	"io/fs"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestArchitectureMatchesTheFolders(t *testing.T) {
	page := read(t, "docs/architecture.md")
	named := find("`((?:internal|cmd|jobs|sdk|test|store|tsp)/[\\w/]+)`", page)
	// The last cell of a folder's row names its subfolders.
	for _, row := range regexp.MustCompile("(?m)^\\| `(internal/\\w+)` \\|.*\\|(.*)\\|$").FindAllStringSubmatch(page, -1) {
		for _, subfolder := range find("`([^`]+)`", row[2]) {
			named = append(named, path.Join(row[1], subfolder))
		}
	}
	for _, name := range named {
		if _, err := fs.Stat(project, name); err != nil {
			t.Errorf("docs/architecture.md names %s, which does not exist", name)
		}
	}
	testkit.Must(t, fs.WalkDir(project, "internal", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != "internal" && !strings.Contains(name, "/testdata") && !slices.Contains(named, name) {
			t.Errorf("docs/architecture.md lacks %s", name)
		}
		return err
	}))
}

func runGo(t *testing.T, cgo string, args ...string) string {
	command := exec.CommandContext(t.Context(), "go", args...)
	command.Dir, command.Env = "../..", append(command.Environ(), "CGO_ENABLED="+cgo)
	return testkit.Output(t, command)
}

func TestMessagesRulesAndTheHTTPClientNeedNoCgo(t *testing.T) {
	runGo(t, "0", "build", "./internal/wire/...", "./internal/storage", "./internal/client/apiclient")
}

func TestNoProductPackageImportsTestHelpers(t *testing.T) {
	exempt := regexp.MustCompile(`^github.com/[^/]+/titanic/(internal/testing/|test/|store/storetest )`)
	for line := range strings.Lines(runGo(t, "1", "list", "-f", "{{.ImportPath}} {{.Imports}}", "./...")) {
		if name, imports, _ := strings.Cut(line, " "); strings.Contains(imports, "/titanic/internal/testing/") && !exempt.MatchString(line) {
			t.Errorf("%s imports internal/testing, which is for tests alone", name)
		}
	}
}
