// Package trace shows operators the broker's live traffic, on a socket of its
// own: the Guide's Espresso pattern.
package trace

import (
	"fmt"
	"strings"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/socket"
)

// Config says where to publish.
type Config struct{ Endpoint string }

// Records go out in batches, so that a subscriber adds no send for each message.
// One that falls sendQueue batches behind misses some.
const (
	batchSize  = 64 << 10
	batchDelay = 10 * time.Millisecond
	sendQueue  = 256
)

type publisher struct {
	router   *routing.Router
	socket   *socket.Socket
	topics   map[string]struct{} // subscribed prefixes of the header
	sequence uint64
	batch    []byte
	due      *socket.Timer
}

// Start publishes a broker's traffic for as long as the loop runs, and returns the endpoint that it bound.
func Start(router *routing.Router, config Config) (string, error) {
	p := &publisher{router: router, topics: map[string]struct{}{}, batch: []byte(header)}
	if err := socket.CheckEndpoint(config.Endpoint); err != nil {
		return "", fmt.Errorf("--trace: %w", err)
	}
	if p.router.Curve == nil && !socket.IsLoopback(config.Endpoint) {
		return "", fmt.Errorf("--trace %s would show UUIDs and bodies to the network; bind it to 127.0.0.1, or set up CurveZMQ (titanic keygen --help)", config.Endpoint)
	}
	p.due = router.Loop.NewTimer(p.flush)
	var err error
	p.socket, err = router.Loop.Listen(config.Endpoint, socket.Options{
		Type: socket.XPub, OnMessage: p.noteSubscription, SendQueue: sendQueue, MaxSize: 4096, Server: router.Curve, Needs: curve.Operate,
	})
	if err != nil {
		return "", fmt.Errorf("--trace: %w", err)
	}
	return p.socket.Endpoint(), nil
}

// noteSubscription taps the broker only while someone listens. libzmq reports
// the end of a topic when its last subscriber leaves or dies.
func (p *publisher) noteSubscription(m socket.Message) {
	const unsubscribe, subscribe = 0, 1
	frame := m.Frames[0]
	if len(frame) == 0 || !strings.HasPrefix(header, string(frame[1:])) {
		return
	}
	switch topic := string(frame[1:]); frame[0] {
	case subscribe:
		p.topics[topic] = struct{}{}
		p.router.Tap = p.record
		p.flush() // tells the newcomer that it misses nothing from here on
	case unsubscribe:
		if delete(p.topics, topic); len(p.topics) == 0 {
			p.router.Tap = nil
		}
	}
}

func (p *publisher) record(inbound bool, frames [][]byte) {
	p.sequence++
	if p.batch = appendRecord(p.batch, p.sequence, time.Now(), inbound, frames); len(p.batch) >= batchSize {
		p.flush()
	} else if !p.due.Active() {
		p.due.Reset(batchDelay)
	}
}

func (p *publisher) flush() {
	_ = p.socket.Send([][]byte{p.batch}) // an XPub drops, and never fails
	p.batch = p.batch[:len(header)]
	p.due.Stop()
}
