//go:build !linux

package socket

// FavourThroughput has an effect only on Linux.
func (*Loop) FavourThroughput() {}
