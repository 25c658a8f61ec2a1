// Package procgroup starts a child in a process group of its own, which Ctrl-C does not reach.
package procgroup

import "syscall"

// Own also has the kernel kill the child with its parent, even before any guard has heard of it.
func Own() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
