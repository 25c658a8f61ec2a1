package docs

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

const module = "github.com/titanic/titanic"

func TestJobsBuildsEverywhereWithoutCgo(t *testing.T) {
	for _, system := range []string{"linux", "darwin", "windows"} {
		t.Run(system, func(t *testing.T) {
			t.Setenv("GOOS", system)
			runGo(t, "0", "build", "./jobs/...")
		})
	}
}

func TestJobsImportsLittle(t *testing.T) {
	modules := strings.Fields(runGo(t, "1", "list", "-deps", "-f", "{{with .Module}}{{.Path}}{{end}}", "./jobs", "./jobs/jobstest"))
	slices.Sort(modules)
	testkit.Same(t, slices.Compact(modules), []string{"github.com/google/uuid", module})
}

func TestABuildWithoutCgoSaysWhatIsNeeded(t *testing.T) {
	for _, name := range []string{"tsp", "mdpclient", "mdpworker"} {
		build := exec.CommandContext(t.Context(), "go", "build", module+"/"+name)
		build.Env = append(build.Environ(), "CGO_ENABLED=0")
		output, err := build.CombinedOutput()
		testkit.WantError(t, err)
		testkit.WantText(t, string(output), "need cgo and libzmq", "CGO_ENABLED=1", module+"/jobs instead")
		if bytes.Count(output, []byte(".go:")) != 1 {
			t.Errorf("building %s gives other errors too:\n%s", name, output)
		}
	}
}

// publish serves the tree's Go source as a release, and returns the GOPROXY for it.
func publish(t *testing.T) string {
	const version = "v0.1.0"
	var archive bytes.Buffer
	files := zip.NewWriter(&archive)
	testkit.Must(t, fs.WalkDir(project, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		if slices.Contains([]string{".git", "bin", "dist", "sdk", "test"}, name) && entry.IsDir() {
			return fs.SkipDir
		}
		if path.Ext(name) != ".go" && name != "go.mod" && name != "go.sum" {
			return nil
		}
		file, err := files.Create(module + "@" + version + "/" + name)
		if err == nil {
			_, err = file.Write([]byte(read(t, name)))
		}
		return err
	}))
	testkit.Must(t, files.Close())

	root := t.TempDir()
	dir := filepath.Join(root, module, "@v")
	testkit.Must(t, os.MkdirAll(dir, 0o700))
	for name, content := range map[string]string{
		"list": version + "\n", version + ".info": `{"Version": "` + version + `"}`, version + ".mod": read(t, "go.mod"), version + ".zip": archive.String(),
	} {
		testkit.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600))
	}
	// What built this test has put the dependencies in the module cache.
	return "file://" + root + ",file://" + runGo(t, "1", "env", "GOMODCACHE") + "/cache/download"
}

// Each page's first program is run by its first shell lines, which end with what it prints.
func TestTheGoPagesWorkAsWritten(t *testing.T) {
	server := servertest.Start(t)
	addresses := strings.NewReplacer("http://127.0.0.1:5580", server.URL, "tcp://127.0.0.1:5555", server.Endpoint)
	environment := []string{
		"GOPROXY=" + publish(t), "GOSUMDB=off", "GOPRIVATE=", "GONOPROXY=none", "GOWORK=off",
		"GOMODCACHE=" + t.TempDir(), "GOFLAGS=" + runGo(t, "1", "env", "GOFLAGS") + " -modcacherw",
	}
	for page, cgo := range map[string]string{"go.md": "0", "go-zeromq.md": "1"} {
		t.Run(page, func(t *testing.T) {
			text := read(t, "docs/"+page)
			program, lines := find("(?s)```go\n(.*?)```", text)[0], find("(?s)```sh\n(.*?)```", text)[0]
			if addresses.Replace(program) == program {
				t.Fatal("the program has no address that can be pointed at the test's server")
			}
			shell := exec.CommandContext(t.Context(), "sh", "-ec", lines)
			shell.Dir = t.TempDir()
			shell.Env = slices.Concat(shell.Environ(), environment, []string{"CGO_ENABLED=" + cgo})
			testkit.Must(t, os.WriteFile(filepath.Join(shell.Dir, "main.go"), []byte(addresses.Replace(program)), 0o600))
			testkit.Same(t, testkit.Output(t, shell), find(`# (.*)\n$`, lines)[0])
			testkit.WantText(t, read(t, "docs/install.md"), "`"+find(`(?m)^(go get .*)$`, lines)[0]+"`")
		})
	}
}
