package proc

import "syscall"

// attributes keep Ctrl-C from the child, and have it die with its parent.
func attributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
