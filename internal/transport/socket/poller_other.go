//go:build !linux

package socket

func newPoller() (poller, error) { return newPortablePoller() }
