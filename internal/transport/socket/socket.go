//go:build cgo

package socket

import (
	"errors"
	"fmt"
	"net"
	"runtime"
	"strconv"
	"syscall"

	zmq "github.com/pebbe/zmq4"

	"github.com/titanic/titanic/curve"
)

// What Send returns when it sent nothing.
var (
	ErrFull   = errors.New("the peer's queue is full")
	ErrNoPeer = errors.New("the peer is not connected")
	ErrClosed = errors.New("the socket is closed")
)

const (
	// One socket delivers this much before others, and posted work, get a turn.
	burstMessages, burstBytes = 256, 4 << 20
	// collectAfter is how many discarded bytes may wait for the garbage collector.
	collectAfter = 16 << 20
)

// Message is one received message.
type Message struct {
	// Frames starts with the sender's routing id on a Router.
	Frames [][]byte
	// Rights is what the sender's key allows; everything, without CurveZMQ.
	Rights curve.Rights
	// Truncated means that frames are missing from the end, because those
	// present are already over MaxSize or MaxFrames.
	Truncated bool
	// Connection tells apart the connections that are open, with Options.Connections.
	Connection int
	// Address is the sender's IP address, if Options.WantsAddress asked and there is one.
	Address string

	key string // the sender's, on a secured socket
}

// Socket is a ZeroMQ socket on a Loop. None of its methods blocks.
type Socket struct {
	loop     *Loop
	z        *zmq.Socket
	fd       int
	options  Options
	endpoint string
	domain   string // its name at the authenticator, if secured
	monitor  *Socket
	received int64 // bytes, in this burst

	// If it is secured:
	rights   map[string]curve.Rights // of the keys that it lets in
	peerKeys map[int][]string        // by open connection, the keys that its messages have shown

	handshake handshake

	isMonitor, queued, paused, closed bool
}

// Open makes a socket that lives until Close or the end of the loop.
func (l *Loop) Open(options Options) (*Socket, error) {
	z, err := l.context.NewSocket(zmq.Type(options.Type))
	if err != nil {
		return nil, fmt.Errorf("open a socket: %w", explainShortage(err))
	}
	s := &Socket{loop: l, z: z, fd: -1, options: options}
	if err := s.setUp(); err != nil {
		s.Close()
		return nil, fmt.Errorf("open a socket: %w", err)
	}
	return s, nil
}

func (s *Socket) setUp() error {
	if err := s.options.apply(s.z); err != nil {
		return err
	}
	s.loop.meter.Expect(s.options.MaxSize)
	fd, err := s.z.GetFd()
	if err != nil {
		return err
	}
	if inReserve(fd) {
		return ErrNoDescriptors
	}
	if err := s.loop.poller.add(fd); err != nil {
		return err
	}
	s.fd, s.loop.sockets[fd] = fd, s
	s.markReady()
	if s.options.OnEvent != nil {
		if err := s.startMonitor(); err != nil {
			return err
		}
	}
	return s.secure()
}

// Subscribe adds a prefix on a Sub.
func (s *Socket) Subscribe(prefix string) error {
	s.markReady()
	return s.z.SetSubscribe(prefix)
}

// Send queues a copy of a message: all of it, or with an error none of it.
func (s *Socket) Send(frames [][]byte) error {
	if s.closed {
		return ErrClosed
	}
	s.markReady()
	for i, frame := range frames {
		flags := zmq.DONTWAIT
		if i < len(frames)-1 {
			flags |= zmq.SNDMORE
		}
		switch _, err := s.z.SendBytes(frame, flags); {
		case err == nil:
		case i > 0:
			return s.abandon(err, i == len(frames)-1)
		case isErrno(err, syscall.EAGAIN):
			return ErrFull
		case isErrno(err, syscall.EHOSTUNREACH):
			return ErrNoPeer
		default:
			return fmt.Errorf("send: %w", err)
		}
	}
	return nil
}

// abandon keeps a message that failed after its first frame from spoiling the next.
func (s *Socket) abandon(err error, atLastFrame bool) error {
	if isErrno(err, syscall.EAGAIN) {
		// The connection has ended, and libzmq discards frames until a last one.
		if !atLastFrame {
			_, _ = s.z.SendBytes(nil, zmq.DONTWAIT)
		}
		return ErrFull
	}
	// libzmq is out of memory. Only closing takes back the frames that it has;
	// the next message would be joined to them, and go to their peer.
	s.Close()
	s.loop.failure = fmt.Errorf("send: %w; give the process more memory", err)
	return s.loop.failure
}

// Pause stops or resumes OnMessage. Input waits in libzmq, up to ReceiveQueue
// for each peer, and then at the sender.
func (s *Socket) Pause(paused bool) {
	s.paused = paused
	s.markReady()
}

// Close ends the socket and its callbacks. A nil or closed socket is left alone.
func (s *Socket) Close() {
	if s == nil || s.closed {
		return
	}
	s.closed = true
	s.stopMonitor()
	delete(s.loop.behind, s)
	if s.domain != "" {
		delete(s.loop.auth.domains, s.domain)
	}
	if s.fd >= 0 {
		s.loop.poller.remove(s.fd)
		delete(s.loop.sockets, s.fd)
	}
	_ = s.z.Close() // fails only for what is not a socket
}

// markReady has the loop look for input before it sleeps. Any call on a socket
// can use up the signal on its descriptor, so every call is followed by this.
func (s *Socket) markReady() {
	if !s.queued {
		s.queued = true
		s.loop.ready = append(s.loop.ready, s)
	}
}

// read delivers input until there is none. Finding none renews the signal, so
// calls made by OnMessage meanwhile need no further look.
func (s *Socket) read() {
	s.received = 0
	n := 0
	for ; n < burstMessages && s.received < burstBytes; n++ {
		if !s.deliver() {
			s.queued = false
			s.noteRead(n, !s.paused)
			s.findZMTP2Connection()
			return
		}
	}
	s.noteRead(n, false)
	s.queued = false
	s.markReady()
}

func (s *Socket) deliver() bool {
	if s.closed {
		return false
	}
	if s.paused || s.options.Type == Pub {
		_, _ = s.z.GetEvents() // renews the signal
		return false
	}
	message, err := s.receive()
	if err != nil {
		if !isErrno(err, syscall.EAGAIN) {
			s.loop.log.Error("cannot receive", "endpoint", s.endpoint, "error", err)
		}
		return false
	}
	if s.options.Connections {
		s.deliverEvents()
	}
	if (message.key == "" || s.stillAllows(&message)) && s.options.OnMessage != nil && !s.closed {
		s.options.OnMessage(message)
	}
	return true
}

func (s *Socket) receive() (Message, error) {
	m := Message{Rights: curve.AllRights}
	var size, discarded int64
	frames, before := 0, s.received
	for more := true; more; frames++ {
		var frame []byte
		var err error
		wantsAddress := s.options.WantsAddress != nil && s.options.WantsAddress(m.Frames)
		if wantsAddress || (s.secured() || s.options.Connections) && len(m.Frames) == s.firstPeerFrame() {
			frame, err = s.receiveDescribing(&m, wantsAddress)
		} else {
			frame, err = s.z.RecvBytes(zmq.DONTWAIT)
		}
		if err != nil {
			return Message{}, err
		}
		if m.Frames == nil {
			m.Frames = make([][]byte, 0, 8)
		}
		s.received += int64(len(frame))
		if len(m.Frames) > MaxFrames || s.options.MaxSize > 0 && size > s.options.MaxSize {
			m.Truncated = true
			// zmq4 copies every frame, and libzmq still holds the rest of them.
			if discarded += int64(len(frame)); discarded > collectAfter {
				discarded = 0
				runtime.GC()
			}
		} else {
			m.Frames = append(m.Frames, frame)
			size += int64(len(frame))
		}
		if len(m.Frames) == s.firstPeerFrame() {
			continue // a routing id never comes alone
		}
		if more, err = s.z.GetRcvmore(); err != nil {
			return Message{}, err
		}
	}
	s.noteReceived(&m, frames, s.received-before)
	return m, nil
}

// receiveDescribing also fills in what libzmq knows of the frame's connection.
// On a secured socket, a frame that carries no rights has none.
func (s *Socket) receiveDescribing(m *Message, withAddress bool) ([]byte, error) {
	const descriptor, peerAddress = "__fd", "Peer-Address"
	properties := []string{userID, descriptor, peerAddress}
	if !withAddress {
		properties = properties[:2]
	}
	frame, metadata, err := s.z.RecvBytesWithMetadata(zmq.DONTWAIT, properties...)
	if withAddress && net.ParseIP(metadata[peerAddress]) != nil {
		m.Address = metadata[peerAddress]
	}
	if s.domain != "" {
		m.key = metadata[userID]
		m.Rights = s.rights[m.key]
	}
	m.Connection, _ = strconv.Atoi(metadata[descriptor])
	return frame, err
}

// firstPeerFrame skips a Router's routing id, which libzmq makes up itself.
func (s *Socket) firstPeerFrame() int {
	if s.options.Type == Router {
		return 1
	}
	return 0
}

func isErrno(err error, errno syscall.Errno) bool {
	return zmq.AsErrno(err) == zmq.Errno(errno)
}
