//go:build !linux

package proc

import "syscall"

// attributes keep Ctrl-C from the child.
func attributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }
