package main

import (
	"os"
	"runtime"
)

const (
	// minProcs allows for the socket loop and the store's writer, which each
	// keep a processor of the Go runtime while they sit in a system call.
	minProcs = 4
	// ballastSize is never touched, so it takes no memory. It keeps a server
	// with a heap of a few megabytes from collecting garbage every 20 commits.
	ballastSize = 16 << 20
)

// tuneRuntime suits the Go runtime to a server until release is called. What
// the environment sets is left alone.
func tuneRuntime() (release func()) {
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < minProcs {
		runtime.GOMAXPROCS(minProcs)
	}
	var ballast []byte
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		ballast = make([]byte, ballastSize)
	}
	return func() { runtime.KeepAlive(ballast) }
}
