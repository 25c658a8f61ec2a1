//go:build packaging

package packaging

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

// firstJob is the three blocks that a library's page starts with.
type firstJob struct{ install, program, run string }

func readFirstJob(t *testing.T, page string) firstJob {
	blocks := regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(testkit.ReadFile(t, page), 3)
	return firstJob{blocks[0][1], blocks[1][1], blocks[2][1]}
}

// try installs and runs in an empty folder. Only the server's port is not as written.
func (j firstJob) try(t *testing.T, install, file string) {
	t.Chdir(t.TempDir())
	testkit.Run(t, "sh", "-ec", install)
	const defaultURL = "http://127.0.0.1:5580"
	testkit.WantText(t, j.program, defaultURL)
	testkit.Must(t, os.WriteFile(file, []byte(strings.ReplaceAll(j.program, defaultURL, servertest.Start(t).URL)), 0o600))
	_, promised, _ := strings.Cut(j.run, "# ")
	testkit.Same(t, testkit.Run(t, "timeout", "2m", "sh", "-ec", j.run), strings.TrimSpace(promised))
}

func TestLibraries(t *testing.T) {
	dist := t.TempDir()
	testkit.Run(t, "../scripts/dist-sdk.sh", dist)
	python, node := readFirstJob(t, "../docs/python.md"), readFirstJob(t, "../docs/node.md")
	tsc, err := filepath.Abs("../sdk/node/node_modules/.bin/tsc")
	testkit.Must(t, err)
	serveLastCommit(t)
	t.Setenv("DIST", dist)
	t.Setenv("PIP_NO_INDEX", "1")

	t.Run("Python by the manual", func(t *testing.T) {
		// pip builds with Debian's copy of setuptools, which works only in Debian's Python.
		t.Setenv("PIP_FIND_LINKS", "/usr/share/python-wheels")
		t.Setenv("PATH", "/usr/bin:"+os.Getenv("PATH"))
		python.try(t, python.install, "hello.py")
	})
	t.Run("Node by the manual", func(t *testing.T) { node.try(t, node.install, "hello.mts") })

	// Users' type checkers must find the types, and catch a wrong argument with them.
	t.Run("wheel", func(t *testing.T) {
		python.try(t, `python3 -m venv .venv; .venv/bin/pip install "$DIST"/*.whl`, "hello.py")
		const check = "mypy --strict --python-executable .venv/bin/python "
		testkit.Run(t, "sh", "-ec", check+"hello.py")
		testkit.WantText(t, testkit.Run(t, "sh", "-c", "sed s/args.name/args.surname/ hello.py > wrong.py; ! "+check+"wrong.py"), "surname")
	})
	t.Run("tgz", func(t *testing.T) {
		node.try(t, `npm init --yes; npm install "$DIST"/*.tgz tsx @types/node@20`, "hello.mts")
		check := "'" + tsc + "' --strict --noEmit --module nodenext "
		testkit.Run(t, "sh", "-ec", check+"hello.mts")
		testkit.WantText(t, testkit.Run(t, "sh", "-c", `sed 's/name: "/surname: "/' hello.mts > wrong.mts; ! `+check+"wrong.mts"), "surname")
	})
}
