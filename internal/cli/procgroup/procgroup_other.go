//go:build !linux

package procgroup

import "syscall"

// Own gives a child a process group of its own.
func Own() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
