package scripts

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// The machines here have only the listed programs, and those only print their
// names and arguments, so nothing is installed.
func TestDepsInstallsWhatIsMissing(t *testing.T) {
	for _, c := range []struct {
		name, uid, need string
		programs        []string
		want            string
		fails           bool
	}{
		{"nothing missing", "0", "build", []string{"go", "cc", "c++", "pkg-config", "apt-get"}, `^$`, false},
		{"root", "0", "build", []string{"go", "apt-get", "env"},
			`^Missing: a C and C\+\+ compiler, pkg-config, libzmq\.\n.*\napt-get update\nenv .* apt-get install .* build-essential pkg-config libzmq3-dev\n$`, false},
		{"not root", "1000", "build", []string{"go", "cc", "c++", "apt-get", "sudo"},
			`\nsudo apt-get update\nsudo env .* apt-get install .* pkg-config libzmq3-dev\n$`, false},
		{"peers", "1000", "bench", []string{"go", "cc", "c++", "pkg-config", "apt-get", "sudo"}, `apt-get install .* redis-server beanstalkd\n`, false},
		{"the libraries' tools", "0", "node lint", []string{"node", "apt-get", "env"}, `=300 npm flake8 mypy\n$`, false},
		{"needs that overlap", "0", "build build", []string{"go", "apt-get", "env"}, ` [^ ]*=300 build-essential pkg-config libzmq3-dev\n$`, false},
		{"Homebrew", "1000", "build", []string{"go", "cc", "c++", "brew"}, `\nbrew install pkgconf zeromq\n$`, false},
		{"no sudo", "1000", "build", []string{"go", "apt-get"}, `needs root`, true},
		{"no package manager", "0", "build", []string{"go"}, `neither apt-get nor Homebrew`, true},
		{"no Go", "0", "build", []string{"apt-get"}, `Go is not on PATH`, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			scripts := map[string]string{"id": "echo " + c.uid, "uname": "echo Linux"}
			for _, program := range c.programs {
				scripts[program] = `echo "` + program + ` $*"`
			}
			if _, has := scripts["pkg-config"]; has {
				scripts["pkg-config"] = "exit 0"
			}
			dir := t.TempDir()
			for name, script := range scripts {
				testkit.Must(t, os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+script+"\n"), 0o700))
			}
			deps := exec.CommandContext(testkit.Context(t), "./deps.sh", strings.Fields(c.need)...)
			deps.Env = []string{"PATH=" + dir}
			output, err := deps.CombinedOutput()
			if (err != nil) != c.fails || !regexp.MustCompile(c.want).Match(output) {
				t.Errorf("got %v and:\n%s", err, output)
			}
		})
	}
}
