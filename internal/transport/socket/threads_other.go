//go:build cgo && !linux

package socket

func (*Loop) startThreads() {}
