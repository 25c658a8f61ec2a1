package peering

import (
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/outbox"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
)

// drainDelay is the time given to reading what came before a connection closed.
const drainDelay = 20 * time.Millisecond

// session is one connection to a peer, from its hello on. No message of a
// session is dropped: when one cannot be sent, the session ends, and each side
// recovers what it had passed.
type session struct {
	*peering
	log      *slog.Logger
	peerID   string
	address  []byte // what workers see as the client of the peer's requests
	transmit func(message) error
	onEnd    func()
	standby  bool // another session with the same peer carries this side's work

	offers        map[string]*offer
	passed        map[uint64]*passed          // this broker's requests that the peer has
	taken         map[uint64]*routing.Request // the peer's that this broker has
	lastRequestID uint64
	streamID      uint64 // of the peer's latest cmdStream

	unsent      *outbox.Outbox[message]
	silentTicks int // heartbeat intervals

	heartbeatTimer, ending *socket.Timer
	ended                  bool
}

// begin starts a session. The endpoint is empty if the peer made the connection.
func (p *peering) begin(peerID, endpoint string, transmit func(message) error, onEnd func()) *session {
	s := &session{
		peering: p, log: p.router.Log.With("peer", peerID), peerID: peerID, address: []byte("peer-" + peerID),
		transmit: transmit, onEnd: onEnd,
		offers: map[string]*offer{}, passed: map[uint64]*passed{}, taken: map[uint64]*routing.Request{},
	}
	if endpoint != "" {
		s.log = s.log.With("endpoint", endpoint)
	}
	s.heartbeatTimer, s.unsent = p.router.Loop.Every(p.router.Heartbeat, s.tick), outbox.New(p.router.Loop, s.trySend, memorySize)
	s.log.Info("sharing work with a peer")
	p.setSessions(append(p.sessions, s))
	for _, service := range p.router.Offered() {
		s.offer(service)
	}
	return s
}

func frames(address [][]byte, m message) [][]byte {
	return mdp.Message{Kind: mdp.Client, Service: routing.PeerService, Body: m.encode()}.AppendFrames(address)
}

func (s *session) receive(m message, err error, truncated bool) {
	s.silentTicks = 0
	if err != nil {
		s.router.Drop(routing.Malformed, "error", err)
		s.end("it sent a malformed message")
		return
	}
	switch m.command {
	case cmdBye:
		s.end("it ended the session")
	case cmdPing:
		s.send(message{command: cmdPong})
	case cmdOffer:
		s.noteOffer(m)
	case cmdTry, cmdQueue, cmdTryJob, cmdQueueJob:
		s.take(m, truncated)
	case cmdStream:
		s.streamID = m.requestID
	case cmdStarted, cmdAlive, cmdSilent, cmdPartial, cmdReply, cmdLost:
		s.noteOutcome(m, truncated)
	}
}

// tick asks for an answer, so that the two brokers need not agree on an interval.
func (s *session) tick() {
	if s.silentTicks++; s.silentTicks > mdp.Liveness {
		s.end("it is silent")
		return
	}
	s.send(message{command: cmdPing})
}

func (s *session) send(m message) {
	if s.ended || s.ending != nil || s.unsent.Try(nil, m) {
		return
	}
	if s.unsent.Hold(nil, m); s.unsent.Bytes() > max(s.router.MaxQueuedBytes, 2*maxPassedBytes) {
		s.endSoon("it does not keep up")
	}
}

func memorySize(m message) int64 {
	const perMessage = 256
	return perMessage + routing.MemorySize(m.body) + int64(len(m.mark.Header))
}

// trySend reports false if the message should be tried again.
func (s *session) trySend(_ []byte, m message) bool {
	if s.ended {
		return true
	}
	err := s.transmit(m)
	if errors.Is(err, socket.ErrFull) {
		return false
	}
	if err != nil {
		s.endSoon("its connection closed")
	}
	return true
}

// endSoon may be called from inside the router, which end may not.
func (s *session) endSoon(why string) {
	if s.ending == nil {
		s.ending = s.router.Loop.After(drainDelay, func() { s.end(why) })
	}
}

// end leaves a nil or ended session alone.
func (s *session) end(why string) {
	if s == nil || s.ended {
		return
	}
	s.ended = true
	s.heartbeatTimer.Stop()
	s.log.Warn("lost a peer, as "+why, "requests", len(s.passed))
	_ = s.transmit(message{command: cmdBye}) // or else it learns from the silence
	s.setSessions(slices.DeleteFunc(s.sessions, func(other *session) bool { return other == s }))
	s.onEnd()
	s.recoverRequests()
}
