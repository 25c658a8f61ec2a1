package testkit

import (
	"encoding/binary"
	"io"
	"net"
	"testing"
)

const greetingSize = 64

// Handshake is how a ZMTP 3.0 peer of a socket type, such as "DEALER", starts. With
// Frame it lets a test send what libzmq never would, such as an unfinished message.
func Handshake(socketType string) []byte {
	greeting := make([]byte, greetingSize)
	copy(greeting, "\xff\x00\x00\x00\x00\x00\x00\x00\x01\x7f\x03\x00NULL")
	ready := append(binary.BigEndian.AppendUint32([]byte("\x05READY\x0bSocket-Type"), uint32(len(socketType))), socketType...)
	return append(append(greeting, 4, byte(len(ready))), ready...)
}

// Greet writes the start of a connection, and returns the connection. It awaits
// libzmq's greeting, as libzmq refuses a message that comes before it has sent READY.
func Greet(t testing.TB, conn net.Conn, handshake []byte) net.Conn {
	t.Helper()
	if len(handshake) > greetingSize {
		_, err := conn.Write(handshake[:greetingSize])
		Must(t, err)
		_, err = io.ReadFull(conn, make([]byte, greetingSize))
		Must(t, err)
		handshake = handshake[greetingSize:]
	}
	_, err := conn.Write(handshake)
	Must(t, err)
	return conn
}

// Frame is a ZMTP frame of zeros, with its header.
func Frame(size int, more bool) []byte {
	header := []byte{0, byte(size)}
	if size > 255 {
		header = binary.BigEndian.AppendUint64([]byte{2}, uint64(size))
	}
	if more {
		header[0] |= 1
	}
	return append(header, make([]byte, size)...)
}
