package pgtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/titanic/titanic/internal/testing/proc"
)

// programs runs PostgreSQL's programs, as a user that they accept.
type programs struct {
	dir  string
	user *syscall.Credential // nil unless we are root
}

func findPrograms() (programs, error) {
	var found programs
	for _, pattern := range []string{
		"/usr/lib/postgresql/*/bin/initdb", "/opt/homebrew/opt/postgresql*/bin/initdb",
		"/usr/local/opt/postgresql*/bin/initdb", "/home/linuxbrew/.linuxbrew/opt/postgresql*/bin/initdb",
	} {
		if paths, _ := filepath.Glob(pattern); len(paths) > 0 {
			found.dir = filepath.Dir(slices.Max(paths))
			break
		}
	}
	if found.dir == "" {
		path, err := exec.LookPath("initdb")
		if err == nil {
			path, err = filepath.EvalSymlinks(path)
		}
		if err != nil {
			return found, errors.New("PostgreSQL's initdb is not installed: run `make test`, or install the package postgresql")
		}
		found.dir = filepath.Dir(path)
	}
	if os.Geteuid() != 0 {
		return found, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		if account, err := user.Lookup(name); err == nil {
			uid, uidErr := strconv.Atoi(account.Uid)
			gid, gidErr := strconv.Atoi(account.Gid)
			found.user = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
			return found, errors.Join(uidErr, gidErr)
		}
	}
	return found, errors.New("PostgreSQL does not run as root, and there is no user postgres or nobody: run as another user")
}

// command ignores the PG* variables, which could point it at someone's real data.
func (p programs) command(ctx context.Context, path string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, path, args...)
	cmd.Dir = "/"
	cmd.Env = append(proc.EnvWithout("PG"), "LC_ALL=C")
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.user, Setpgid: true}
	return cmd
}

func (p programs) run(ctx context.Context, name string, args ...string) error {
	if output, err := p.command(ctx, filepath.Join(p.dir, name), args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", name, err, bytes.TrimSpace(output))
	}
	return nil
}

// writeFile makes a file that only the programs' user can read.
func (p programs) writeFile(path, text string) error {
	return errors.Join(os.WriteFile(path, []byte(text), 0o600), p.chown(path))
}

// chown hands a file to the programs' user.
func (p programs) chown(path string) error {
	if p.user == nil {
		return nil
	}
	return os.Chown(path, int(p.user.Uid), int(p.user.Gid))
}

// children lists a process's children, which in PostgreSQL leave its process group.
func children(pid int) ([]int, error) {
	list, err := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", pid))
	if err != nil {
		if list, err = exec.Command("pgrep", "-P", strconv.Itoa(pid)).Output(); err != nil {
			return nil, fmt.Errorf("listing PostgreSQL's processes: %w", err)
		}
	}
	var pids []int
	for field := range strings.FieldsSeq(string(list)) {
		child, err := strconv.Atoi(field)
		if err != nil {
			return nil, err
		}
		pids = append(pids, child)
	}
	return pids, nil
}
