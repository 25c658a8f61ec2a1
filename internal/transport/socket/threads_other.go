//go:build !linux

package socket

func (*Loop) startThreads() {}
