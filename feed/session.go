package feed

import (
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
)

// Silences are counted in ticks and not by the clock, so that a pause of this
// process does not look like one of the server.
const (
	tick = 250 * time.Millisecond
	// askEvery is how often the server is asked for the subtree's latest update,
	// and overdueAfter how long that may then take to arrive while nothing else does.
	askEvery     = 4
	overdueAfter = 4
	// snapshotTimeoutFactor multiplies Timeout while a live server reads its store.
	snapshotTimeoutFactor = 4
	// settleTime lets through the update of a job that moved while the server
	// listed it, so that the handler is not told that the job has gone.
	settleTime = 250 * time.Millisecond
)

var (
	errGap    = errors.New("updates were lost")
	errSilent = errors.New("it is silent")
)

type phase int

const (
	joining    phase = iota // until a message shows that the subscription is in place
	loading                 // until the end of the snapshot
	settling                // until the server names its latest update
	catchingUp              // until that has arrived
	live
)

// session follows one server from a snapshot until the first gap or fault.
type session struct {
	subscriber        *Subscriber
	server            chp.Endpoints
	requests, updates *socket.Socket
	settled           *socket.Timer
	phase             phase

	last         uint64 // every update up to this one is accounted for
	serverLatest uint64 // the server's latest in the subtree, when it last said

	// Before live, the snapshot and the updates that arrive beside it.
	snapshot   map[string][]byte
	early      map[string]chp.Message
	lastMissed uint64 // the latest update that did not arrive

	ticks, silence, idle, overdue int
}

func (s *session) open() (err error) {
	s.snapshot, s.early = map[string][]byte{}, map[string]chp.Message{}
	if s.requests, err = s.dial(s.server.Snapshot, socket.Dealer, s.onAnswer); err != nil {
		return err
	}
	if s.updates, err = s.dial(s.server.Publisher, socket.Sub, s.onUpdate); err != nil {
		return err
	}
	// In this order, a heartbeat proves both.
	return errors.Join(s.updates.Subscribe(s.subscriber.options.Subtree), s.updates.Subscribe(chp.Heartbeat))
}

func (s *session) dial(endpoint string, kind socket.Type, take func(chp.Message)) (*socket.Socket, error) {
	return s.subscriber.loop.Dial(endpoint, socket.Options{
		Type: kind, Client: s.subscriber.curve,
		OnMessage: func(raw socket.Message) {
			if m, err := chp.Parse(raw.Frames); err != nil {
				s.subscriber.restart(err)
			} else {
				take(m)
			}
		},
		OnEvent: func(event socket.Event) {
			switch event.Kind {
			case socket.Refused:
				s.subscriber.restart(event.Err)
			case socket.Disconnected:
				s.subscriber.restart(errors.New("it closed the connection"))
			}
		},
	})
}

func (s *session) close() {
	s.requests.Close()
	s.updates.Close()
	s.settled.Stop()
}

// ask ignores a failure to send, which shows as silence.
func (s *session) ask(command string) {
	_ = s.requests.Send([][]byte{[]byte(command), []byte(s.subscriber.options.Subtree)})
}

func (s *session) tick() {
	s.ticks++
	s.silence++
	s.idle++
	if s.serverLatest > s.last {
		s.overdue++
	}
	switch timeout := int(s.subscriber.options.Timeout / tick); {
	case s.silence > timeout:
		s.subscriber.restart(errSilent)
	case s.idle > (timeout+askEvery)*snapshotTimeoutFactor:
		s.subscriber.restart(fmt.Errorf("%w but for heartbeats; see its log", errSilent))
	case s.overdue > overdueAfter:
		s.subscriber.restart(errGap)
	case s.phase >= settling && !s.settled.Active() && s.ticks%askEvery == 0:
		s.ask(chp.AskLatest)
	}
}

func (s *session) onUpdate(m chp.Message) {
	s.silence = 0
	if s.phase == joining {
		s.phase, s.idle = loading, 0
		s.ask(chp.AskSnapshot)
	}
	if m.Key == chp.Heartbeat || m.Sequence <= s.last {
		return
	}
	if previous := m.Previous(s.subscriber.options.Subtree); previous > s.last {
		if s.phase > loading {
			s.subscriber.restart(errGap)
			return
		}
		s.lastMissed = previous
	}
	s.last, s.overdue = m.Sequence, 0
	if s.phase == live {
		s.subscriber.apply(m.Key, m.Value)
		return
	}
	s.early[m.Key] = m
	s.goLiveIfCaughtUp()
}

func (s *session) onAnswer(m chp.Message) {
	s.idle = 0
	switch {
	case m.Key == chp.Latest && s.phase >= settling:
		s.serverLatest, s.phase = m.Sequence, max(s.phase, catchingUp)
		s.goLiveIfCaughtUp()
	case s.phase != loading:
	case m.Key == chp.EndSnapshot:
		s.endSnapshot(m.Sequence)
	case len(m.Value) > 0:
		s.snapshot[m.Key] = m.Value
	}
}

func (s *session) endSnapshot(sequence uint64) {
	if s.lastMissed > sequence {
		s.subscriber.restart(errGap)
		return
	}
	maps.DeleteFunc(s.early, func(_ string, m chp.Message) bool { return m.Sequence <= sequence })
	s.phase, s.last = settling, max(s.last, sequence)
	if len(s.subscriber.replica) == 0 {
		s.ask(chp.AskLatest)
	} else {
		s.settled = s.subscriber.loop.After(settleTime, func() { s.ask(chp.AskLatest) })
	}
}

func (s *session) goLiveIfCaughtUp() {
	if s.phase != catchingUp || s.last < s.serverLatest {
		return
	}
	for key, m := range s.early {
		if len(m.Value) == 0 {
			delete(s.snapshot, key)
		} else {
			s.snapshot[key] = m.Value
		}
	}
	s.subscriber.replace(s.snapshot)
	s.phase, s.snapshot, s.early = live, nil, nil
}
