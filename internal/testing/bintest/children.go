package bintest

import (
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// AwaitLines waits until a file has n whole lines or more, and returns them.
func AwaitLines(t testing.TB, name string, n int) []string {
	t.Helper()
	var lines []string
	testkit.Until(t, strconv.Itoa(n)+" lines in "+name, func() bool {
		data, _ := os.ReadFile(name) // it may not exist yet
		lines = strings.Split(string(data), "\n")
		return len(lines) > n
	})
	return lines[:len(lines)-1]
}

// AwaitDeath waits until a process has ended. A zombie has: a container may
// have nothing that collects them.
func AwaitDeath(t testing.TB, pid string) {
	t.Helper()
	number, err := strconv.Atoi(pid)
	testkit.Must(t, err)
	testkit.Until(t, "process "+pid+" ends", func() bool {
		if syscall.Kill(number, 0) != nil {
			return true
		}
		if stat, err := os.ReadFile("/proc/" + pid + "/stat"); err == nil {
			return strings.Contains(string(stat), ") Z ")
		}
		state, _ := exec.CommandContext(t.Context(), "ps", "-o", "stat=", "-p", pid).Output()
		return strings.Contains(string(state), "Z")
	})
}
