package mdpconn

import (
	"bytes"
	"context"
	"io"
	"net"
	"strings"
	"time"
)

const (
	greetingTimeout = time.Second
	// greetingStart is ZMTP's signature and major version (23/ZMTP). A peer
	// answers it with its own, a minor version and 20 bytes of mechanism.
	greetingStart = "\xff\x00\x00\x00\x00\x00\x00\x00\x01\x7f\x03"
)

// mechanismAt returns the security mechanism that endpoint greets with, such as
// "CURVE", or "" if no ZeroMQ socket answers there. It blocks.
//
// libzmq reports the same bare hang-up for a server that dislikes our keys, one
// that died in mid-handshake, and a port forwarder with nothing behind it.
func mechanismAt(endpoint string) string {
	ctx, cancel := context.WithTimeout(context.Background(), greetingTimeout)
	defer cancel()
	network, address, _ := strings.Cut(endpoint, "://")
	if network == "ipc" {
		network = "unix"
	}
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return ""
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	if _, err := io.WriteString(conn, greetingStart); err != nil {
		return ""
	}
	var greeting [32]byte
	if _, err := io.ReadFull(conn, greeting[:]); err != nil || greeting[0] != greetingStart[0] {
		return ""
	}
	return string(bytes.TrimRight(greeting[len(greetingStart)+1:], "\x00"))
}
