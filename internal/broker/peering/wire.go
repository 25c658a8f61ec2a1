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
	cmdHello = "hello" // broker id; from the side that connects, and in answer
	cmdBye   = "bye"   // the sender knows of no session
	cmdPing  = "ping"  // answered by cmdPong
	cmdPong  = "pong"  //
	// cmdOffer has the service, workers, slots and idle. A broker that takes marked
	// jobs adds a link.Flag for whether some worker takes leases.
	cmdOffer    = "offer"
	cmdTry      = "try"     // request id, service, body...: for an idle worker only
	cmdQueue    = "queue"   // request id, service, body...: may wait for a busy one
	cmdTryJob   = "try-job" // as those two, with a link.Mark's frames before the body
	cmdQueueJob = "queue-job"
	// cmdStream has a request id, and comes just before a request whose client takes
	// partial replies. An older peer passes over it, and has no workers that send any.
	cmdStream  = "stream"
	cmdPartial = "partial" // request id, body...

	// These have a request id, and then what package link says.
	cmdStarted = link.ReportStarted
	cmdAlive   = link.ReportAlive
	cmdSilent  = link.ReportSilent
	cmdReply   = link.ReportReply
	cmdLost    = link.ReportLost
)

const maxID = 64

// message is a decoded command, with the fields that it has.
type message struct {
	command   string
	id        string
	requestID uint64
	service   string
	capacity  routing.Capacity
	takesJobs bool
	mark      link.Mark
	loss      link.Loss
	body      [][]byte
}

func (m message) isJob() bool { return m.command == cmdTryJob || m.command == cmdQueueJob }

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
		if m.takesJobs {
			frames = append(frames, link.Flag(m.capacity.Leases))
		}
	case cmdTryJob, cmdQueueJob:
		return append(m.mark.AppendFrames(append(frames, requestID, []byte(m.service))), m.body...)
	case cmdTry, cmdQueue:
		return append(append(frames, requestID, []byte(m.service)), m.body...)
	case cmdStarted, cmdAlive, cmdSilent, cmdReply, cmdStream, cmdPartial:
		return append(append(frames, requestID), m.body...)
	case cmdLost:
		return append(frames, requestID, []byte(m.loss.String()))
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
		m.takesJobs, m.capacity.Leases = len(d.frames) > 0, link.FlagAt(d.frames, 0)
	case cmdTry, cmdQueue, cmdTryJob, cmdQueueJob:
		if m.requestID, m.service = d.number(64), d.service(); m.isJob() {
			m.mark = d.mark()
		}
		if m.body = d.frames; len(m.body) == 0 && !m.mark.Envelope && !routing.IsTitanic(m.service) {
			d.fail(errors.New("no body"))
		}
	case cmdStarted, cmdAlive, cmdSilent, cmdReply, cmdStream, cmdPartial:
		m.requestID = d.number(64)
		m.body = d.frames
	case cmdLost:
		m.requestID, m.loss = d.number(64), link.ParseLoss(d.text())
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

func (d *decoder) mark() link.Mark {
	mark, rest, err := link.ParseMark(d.frames)
	d.fail(err)
	d.frames = rest
	return mark
}

func (d *decoder) number(bits int) uint64 {
	number, err := strconv.ParseUint(d.text(), 10, bits)
	if err != nil {
		d.fail(errors.New("bad number"))
	}
	return number
}

func (d *decoder) count() int { return int(d.number(24)) }
