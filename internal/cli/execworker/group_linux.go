package execworker

import "syscall"

// ownGroup also has the kernel kill the program with the worker, which covers
// the moment before the guard hears of it.
func ownGroup() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
