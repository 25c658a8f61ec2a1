package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"strings"
)

// maxValue bounds any length that a server states.
const maxValue = 64 << 20

// conn is what every load client is made of: a buffered TCP connection with no
// goroutine or timer of its own. Write errors show at the flush.
type conn struct {
	*bufio.ReadWriter
	close func() error
}

// dial's connection closes when ctx ends.
func dial(ctx context.Context, address string) (conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "tcp", address)
	if err != nil {
		return conn{}, err
	}
	context.AfterFunc(ctx, func() { _ = socket.Close() })
	return conn{bufio.NewReadWriter(bufio.NewReaderSize(socket, 16<<10), bufio.NewWriterSize(socket, 64<<10)), socket.Close}, nil
}

func (c conn) send(request string) error {
	_, _ = c.WriteString(request)
	return c.Flush()
}

// expect reads a line that must start with prefix.
func (c conn) expect(prefix string) error {
	line, err := c.ReadSlice('\n')
	if err == nil && !strings.HasPrefix(string(line), prefix) {
		return fmt.Errorf("the server said %.100q, not %q", line, prefix)
	}
	return err
}

func (c conn) read(size uint64) ([]byte, error) {
	if size > maxValue {
		return nil, fmt.Errorf("the server announced %d bytes", size)
	}
	data := make([]byte, size)
	_, err := io.ReadFull(c, data)
	return data, err
}
