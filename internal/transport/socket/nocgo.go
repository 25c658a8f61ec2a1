//go:build !cgo

package socket

// Every other file needs cgo, so this error is all that a build without it prints.
var _ int = "tsp, mdpclient, mdpworker and the titanic program need cgo and libzmq: install a C compiler, pkg-config and libzmq3-dev (Homebrew: pkgconf zeromq), and set CGO_ENABLED=1. To submit and run jobs in pure Go, import github.com/titanic/titanic/jobs instead"
