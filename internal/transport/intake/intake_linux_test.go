package intake_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/intake"
	"github.com/titanic/titanic/internal/transport/socket"
)

const (
	mib     = 1 << 20
	budget  = 2 * mib
	largest = 8 * mib
	// cutAt is largest, with the cost of socket.MaxFrames frames.
	cutAt = 24 * mib
)

// metered is a socket on a loop with a meter.
type metered struct {
	t        *testing.T
	loop     *socket.Loop
	socket   *socket.Socket
	endpoint string
	keys     *curve.Client
	messages chan socket.Message
	log      testkit.Buffer
}

func open(t *testing.T, patience time.Duration, attach func(*socket.Loop, string, socket.Options) (*socket.Socket, error),
	endpoint string, options socket.Options,
) *metered {
	m := &metered{t: t, messages: make(chan socket.Message, 4096)}
	options.MaxSize, options.OnMessage = largest, func(message socket.Message) { m.messages <- message }
	m.loop, _ = testkit.Loop(t, func(loop *socket.Loop) {
		testkit.Must(t, intake.LimitWith(loop, slog.New(slog.NewTextHandler(&m.log, nil)), loop.FavourThroughput, patience, budget))
		var err error
		m.socket, err = attach(loop, endpoint, options)
		testkit.Must(t, err)
		m.endpoint = m.socket.Endpoint()
	})
	return m
}

func listen(t *testing.T, patience time.Duration, kind socket.Type) *metered {
	return open(t, patience, (*socket.Loop).Listen, testkit.AnyPort, socket.Options{Type: kind})
}

// onEachWire tests a Router over tcp and ipc, with and without CurveZMQ.
func onEachWire(t *testing.T, test func(*testing.T, *metered)) {
	keys := brokertest.NewKeys(t)
	for _, wire := range []string{"tcp", "ipc", "tcp curve", "ipc curve"} {
		t.Run(wire, func(t *testing.T) {
			endpoint, options, client := testkit.AnyPort, socket.Options{Type: socket.Router}, (*curve.Client)(nil)
			if strings.HasPrefix(wire, "ipc") {
				endpoint = fmt.Sprintf("ipc://@titanic-intake-%d-%d", os.Getpid(), time.Now().UnixNano())
			}
			if strings.HasSuffix(wire, "curve") {
				options.Server, client = keys.Server, keys.Client
			}
			m := open(t, testkit.Timeout, (*socket.Loop).Listen, endpoint, options)
			m.keys = client
			test(t, m)
		})
	}
}

func (m *metered) do(f func()) { testkit.Must(m.t, m.loop.Do(m.t.Context(), f)) }

func (m *metered) dial() *testkit.Peer {
	return testkit.Dial(m.t, m.endpoint, socket.Options{Type: socket.Dealer, Client: m.keys})
}

func (m *metered) dialRaw() net.Conn {
	conn, err := new(net.Dialer).DialContext(m.t.Context(), "tcp", strings.TrimPrefix(m.endpoint, "tcp://"))
	testkit.Must(m.t, err)
	m.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (m *metered) expect(frames, size int) {
	m.t.Helper()
	got := testkit.Receive(m.t, "a message", m.messages)
	if got.Truncated || len(got.Frames) != 1+frames || len(got.Frames[frames]) != size {
		m.t.Fatalf("got %d frames, truncated %v; want a routing id and %d of %d bytes", len(got.Frames), got.Truncated, frames, size)
	}
}

func (m *metered) awaitLog(text string) {
	m.t.Helper()
	testkit.Until(m.t, "the log says "+text, func() bool { return strings.Contains(m.log.String(), text) })
}

func send(t *testing.T, from *testkit.Peer, frames, size int) {
	testkit.Must(t, from.Do(func(s *socket.Socket) error { return s.Send(slices.Repeat([][]byte{make([]byte, size)}, frames)) }))
}

// write sends data again and again, up to most bytes, and tells how many were taken within patience.
func write(conn net.Conn, data []byte, most int, patience time.Duration) (sent int, err error) {
	for err = conn.SetDeadline(time.Now().Add(patience)); err == nil && sent < most; {
		var n int
		n, err = conn.Write(data)
		sent += n
	}
	return sent, err
}

func wantCut(t *testing.T, conn net.Conn, repeated []byte, within int) {
	t.Helper()
	const kernelBuffers = 48 * mib
	if sent, err := write(conn, repeated, within+kernelBuffers, testkit.Timeout); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("the connection was not cut after %d bytes: %v", sent, err)
	}
}

func TestEndlessMessagesAreCut(t *testing.T) {
	const signature = "\xff\x00\x00\x00\x00\x00\x00\x00\x01\x7f"
	dealer, large := testkit.Handshake("DEALER"), testkit.Frame(mib, true)
	empty, oldEmpty := bytes.Repeat(testkit.Frame(0, true), 4096), bytes.Repeat([]byte{1, 1}, 4096)
	for name, c := range map[string]struct {
		kind            socket.Type
		start, repeated []byte
		within          int
	}{
		"large frames":       {socket.Router, dealer, large, cutAt},
		"empty frames":       {socket.Router, dealer, empty, 2 * mib},
		"with heartbeats":    {socket.Router, dealer, append([]byte("\x04\x05\x04PONG"), large...), cutAt},
		"to a subscriber":    {socket.Sub, testkit.Handshake("PUB"), empty, 2 * mib},
		"to a publisher":     {socket.Pub, testkit.Handshake("SUB"), empty, 2 * mib},
		"ZMTP 2.0":           {socket.Router, []byte(signature + "\x01\x05\x00\x00"), empty, 2 * mib},
		"ZMTP 1.0":           {socket.Router, []byte("\x01\x00"), oldEmpty, 2 * mib},
		"ZMTP 1.0, long":     {socket.Router, []byte(signature[:9] + "\x00"), oldEmpty, 2 * mib},
		"an endless READY":   {socket.Router, binary.BigEndian.AppendUint64(append(dealer[:64:64], 6), largest), large, 0},
		"an endless command": {socket.Router, binary.BigEndian.AppendUint64(append(slices.Clone(dealer), 6), largest), large, 0},
	} {
		t.Run(name, func(t *testing.T) {
			m := listen(t, testkit.Timeout, c.kind)
			wantCut(t, testkit.Greet(t, m.dialRaw(), c.start), c.repeated, c.within)
			m.awaitLog("too large")
		})
	}
}

func TestAConnectingSocketCutsToo(t *testing.T) {
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	testkit.Must(t, err)
	m := open(t, testkit.Timeout, (*socket.Loop).Dial, "tcp://"+listener.Addr().String(), socket.Options{Type: socket.Dealer})
	conn, err := listener.Accept()
	testkit.Must(t, errors.Join(err, listener.Close()))
	wantCut(t, testkit.Greet(t, conn, testkit.Handshake("ROUTER")), testkit.Frame(mib, true), cutAt)
	m.awaitLog("too large")
	testkit.Must(t, conn.Close())
}

func TestTheLargestMessagePassesAndALargerOneIsCut(t *testing.T) {
	onEachWire(t, func(t *testing.T, m *metered) {
		peer := m.dial()
		send(t, peer, 8, mib)
		send(t, peer, 25, mib)
		m.expect(8, mib)
		peer.Await(socket.Disconnected)
		m.awaitLog("too large")
		send(t, m.dial(), 2, budget)
		m.expect(2, budget)
	})
}

// Together their unfinished messages are well over the budget.
func TestManySendersAllGetThrough(t *testing.T) {
	onEachWire(t, func(t *testing.T, m *metered) {
		const senders, each, frames, size = 6, 2, 10, 100 << 10
		m.do(func() { m.socket.Pause(true) })
		for range senders {
			peer := m.dial()
			for range each {
				send(t, peer, frames, size)
			}
		}
		m.do(func() { m.socket.Pause(false) })
		for range senders * each {
			m.expect(frames, size)
		}
		testkit.Same(t, m.log.String(), "")
	})
}

func TestUnreadMessagesWaitAtTheSender(t *testing.T) {
	m := listen(t, time.Millisecond, socket.Router)
	m.do(func() { m.socket.Pause(true) })
	conn, message := testkit.Greet(t, m.dialRaw(), testkit.Handshake("DEALER")), testkit.Frame(mib, false)
	sent, err := write(conn, message, 100*mib, 500*time.Millisecond)
	testkit.WantIs(t, err, os.ErrDeadlineExceeded)
	m.do(func() { m.socket.Pause(false) })
	for range sent / len(message) {
		m.expect(1, mib)
	}
}

func TestSmallMessagesPassHeldOnes(t *testing.T) {
	onEachWire(t, func(t *testing.T, m *metered) {
		m.do(func() { m.loop.HoldLargeMessages(true) })
		// This one's sender has even gone by the time that it may pass.
		leaving := testkit.Dial(t, m.endpoint, socket.Options{Type: socket.Dealer, Client: m.keys, Linger: testkit.Timeout})
		send(t, leaving, 600, 0)
		leaving.Close()
		for peer, i := m.dial(), 0; i < 200; i++ {
			send(t, peer, 1, 1000)
			m.expect(1, 1000)
		}
		m.do(func() { m.loop.HoldLargeMessages(false) })
		m.expect(600, 0)
	})
}

func TestAStalledSenderIsCutOnlyWhenOthersWait(t *testing.T) {
	m := listen(t, 50*time.Millisecond, socket.Router)
	stall := func() net.Conn {
		conn := testkit.Greet(t, m.dialRaw(), testkit.Handshake("DEALER"))
		_, err := write(conn, testkit.Frame(mib, true), largest-mib, testkit.Timeout)
		testkit.Must(t, err)
		return conn
	}
	alone := stall()
	time.Sleep(300 * time.Millisecond) // several times its patience
	_, err := alone.Write(testkit.Frame(1, false))
	testkit.Must(t, err)
	m.expect(8, 1)

	stall()
	send(t, m.dial(), 1, 2*budget)
	m.expect(1, 2*budget)
	m.awaitLog("stalled")
}
