package main

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/titanic/titanic/mdp"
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

// The flags of a ZMTP frame.
const (
	flagMore    = 1
	flagLong    = 2
	flagCommand = 4
)

// dealer is a DEALER socket with one peer, in ZMTP 3.0 with no security. Using
// libzmq would charge Titanic for a heavier client than the other servers get.
type dealer struct{ conn }

func dialDealer(ctx context.Context, address string) (dealer, error) {
	c, err := dial(ctx, address)
	if err != nil {
		return dealer{}, err
	}
	d := dealer{c}
	var greeting [64]byte
	copy(greeting[:], "\xff\x00\x00\x00\x00\x00\x00\x00\x00\x7f\x03\x00NULL")
	if err := d.send(string(greeting[:])); err != nil {
		return d, err
	}
	if _, err := d.read(uint64(len(greeting))); err != nil {
		return d, err
	}
	d.writeFrame(flagCommand, []byte("\x05READY\x0bSocket-Type\x00\x00\x00\x06DEALER"))
	if err := d.Flush(); err != nil {
		return d, err
	}
	_, _, err = d.readFrame() // the peer's READY
	return d, err
}

func (d dealer) writeFrame(flags byte, frame []byte) {
	header := d.AvailableBuffer()
	if len(frame) > 255 {
		header = binary.BigEndian.AppendUint64(append(header, flags|flagLong), uint64(len(frame)))
	} else {
		header = append(header, flags, byte(len(frame)))
	}
	_, _ = d.Write(header)
	_, _ = d.Write(frame)
}

func (d dealer) readFrame() (flags byte, frame []byte, err error) {
	if flags, err = d.ReadByte(); err != nil {
		return 0, nil, err
	}
	width, size := 1, uint64(0)
	if flags&flagLong != 0 {
		width = 8
	}
	for range width {
		b, err := d.ReadByte()
		if err != nil {
			return 0, nil, err
		}
		size = size<<8 | uint64(b)
	}
	frame, err = d.read(size)
	return flags, frame, err
}

func (d dealer) sendMessage(m mdp.Message) error {
	frames := m.Frames()
	for _, frame := range frames[:len(frames)-1] {
		d.writeFrame(flagMore, frame)
	}
	d.writeFrame(0, frames[len(frames)-1])
	return d.Flush()
}

func (d dealer) receive() (mdp.Message, error) {
	frames := make([][]byte, 0, 8)
	for {
		flags, frame, err := d.readFrame()
		if err != nil {
			return mdp.Message{}, err
		}
		if flags&flagCommand != 0 {
			continue
		}
		if frames = append(frames, frame); flags&flagMore == 0 {
			return mdp.Parse(frames)
		}
	}
}

// Call ends with the context that the dealer was dialled with.
func (d dealer) Call(_ context.Context, service string, body ...[]byte) ([][]byte, error) {
	if err := d.sendMessage(mdp.Message{Kind: mdp.Client, Service: service, Body: body}); err != nil {
		return nil, err
	}
	reply, err := d.receive()
	return reply.Body, err
}

// echo is an MDP worker, until the connection ends.
func (d dealer) echo(service string) error {
	for m := (mdp.Message{Kind: mdp.Ready, Service: service}); ; {
		err := d.sendMessage(m)
		if err == nil {
			m, err = d.receive()
		}
		switch {
		case err != nil:
			return err
		case m.Kind == mdp.Request:
			m.Kind = mdp.Reply
		case m.Kind != mdp.Heartbeat:
			return fmt.Errorf("the broker sent a worker %v", m.Kind)
		}
	}
}

// startWorkers's stop returns the errors of workers that ended before it.
func startWorkers(ctx context.Context, address, service string, count int) (stop func() error, err error) {
	var group sync.WaitGroup
	var stopped atomic.Bool
	var dealers []dealer
	failures := make([]error, count)
	stop = func() error {
		stopped.Store(true)
		for _, d := range dealers {
			_ = d.close()
		}
		group.Wait()
		return errors.Join(failures...)
	}
	for i := range count {
		d, err := dialDealer(ctx, address)
		if err != nil {
			return nil, errors.Join(err, stop())
		}
		dealers = append(dealers, d)
		group.Go(func() {
			if err := d.echo(service); !stopped.Load() {
				failures[i] = err
			}
		})
	}
	return stop, nil
}
