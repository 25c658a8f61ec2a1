package peering

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"

	"github.com/titanic/titanic/internal/broker/routing"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/mdp"
)

// Both sides send these, as the body of an MDP client message for
// routing.PeerService. Numbers are decimal. Unknown commands are passed over,
// which leaves room for more.
const (
	cmdHello   = "hello"   // broker id; from the side that connects, and in answer
	cmdBye     = "bye"     // the sender knows of no session
	cmdPing    = "ping"    // answered by cmdPong
	cmdPong    = "pong"    //
	cmdOffer   = "offer"   // service, workers, slots, idle
	cmdTry     = "try"     // request id, service, body...: for an idle worker only
	cmdQueue   = "queue"   // request id, service, body...: may wait for a busy one
	cmdStarted = "started" // request id
	cmdReply   = "reply"   // request id, body...
	cmdLost    = "lost"    // request id, one of lossNames
)

var lossNames = map[link.Loss]string{link.Unsent: "unsent", link.WorkerGone: "worker-gone", link.ReplyTooLarge: "too-large"}

const maxID = 64

// message is a decoded command, with the fields that it has.
type message struct {
	command   string
	id        string
	requestID uint64
	service   string
	capacity  routing.Capacity
	loss      link.Loss
	body      [][]byte
}

func (m message) encode() [][]byte {
	frames := [][]byte{[]byte(m.command)}
	requestID := strconv.AppendUint(nil, m.requestID, 10)
	switch m.command {
	case cmdHello:
		return append(frames, []byte(m.id))
	case cmdOffer:
		frames = append(frames, []byte(m.service))
		for _, count := range []int{m.capacity.Workers, m.capacity.Slots, m.capacity.Idle} {
			frames = append(frames, []byte(strconv.Itoa(count)))
		}
	case cmdTry, cmdQueue:
		return append(append(frames, requestID, []byte(m.service)), m.body...)
	case cmdStarted, cmdReply:
		return append(append(frames, requestID), m.body...)
	case cmdLost:
		return append(frames, requestID, []byte(lossNames[m.loss]))
	}
	return frames
}

func decode(frames [][]byte) (message, error) {
	d := decoder{frames: frames}
	m := message{command: d.text()}
	switch m.command {
	case cmdHello:
		if m.id = d.text(); m.id == "" || len(m.id) > maxID {
			d.fail(errors.New("bad broker id"))
		}
	case cmdOffer:
		m.service = d.service()
		m.capacity = routing.Capacity{Workers: d.count(), Slots: d.count(), Idle: d.count()}
	case cmdTry, cmdQueue:
		m.requestID, m.service = d.number(64), d.service()
		if m.body = d.frames; len(m.body) == 0 && !routing.IsTitanic(m.service) {
			d.fail(errors.New("no body"))
		}
	case cmdStarted, cmdReply:
		m.requestID = d.number(64)
		m.body = d.frames
	case cmdLost:
		m.requestID, m.loss = d.number(64), link.WorkerGone
		cause := d.text()
		for loss, name := range lossNames {
			if name == cause {
				m.loss = loss
			}
		}
	}
	if d.err != nil {
		return message{}, fmt.Errorf("a peer's %.16q message: %w", m.command, d.err)
	}
	return m, nil
}

// decoder takes frames from the front, and keeps the first error.
type decoder struct {
	frames [][]byte
	err    error
}

func (d *decoder) fail(err error) { d.err = cmp.Or(d.err, err) }

func (d *decoder) text() string {
	if len(d.frames) == 0 {
		d.fail(errors.New("a frame is missing"))
		return ""
	}
	text := string(d.frames[0])
	d.frames = d.frames[1:]
	return text
}

func (d *decoder) service() string {
	name := d.text()
	d.fail(mdp.CheckService(name))
	return name
}

func (d *decoder) number(bits int) uint64 {
	number, err := strconv.ParseUint(d.text(), 10, bits)
	if err != nil {
		d.fail(errors.New("bad number"))
	}
	return number
}

func (d *decoder) count() int { return int(d.number(24)) }
