//go:build cgo && !linux

package socket

func newPoller() (poller, error) { return newPortablePoller() }
