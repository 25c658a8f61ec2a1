package trace

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// A message on the trace socket is one frame: the header, then records.
const header = "TITANIC-TRACE1"

// How much of a message a record keeps. It is enough for any MDP envelope.
const (
	maxFrames    = 16
	maxFrameSize = 256
)

// Record is one message that the broker received or sent.
type Record struct {
	// Sequence rises by one with each record, so a gap shows what was missed.
	Sequence uint64
	Time     time.Time
	Inbound  bool
	Peer     []byte // its routing id
	// Frames is the start of the message, which had Count frames and Size bytes.
	Frames      [][]byte
	Count, Size uint64
}

// appendRecord writes six unsigned varints, and then the routing id and each
// frame kept, with its length before it. frames starts with the routing id.
func appendRecord(dst []byte, sequence uint64, at time.Time, inbound bool, frames [][]byte) []byte {
	var direction uint64
	if inbound {
		direction = 1
	}
	kept := frames[:min(len(frames), 1+maxFrames)]
	for _, number := range [...]uint64{
		sequence, uint64(at.UnixMicro()), direction, uint64(len(frames) - 1), uint64(mdp.Size(frames[1:])), uint64(len(kept)),
	} {
		dst = binary.AppendUvarint(dst, number)
	}
	for i, frame := range kept {
		if i != 1 || len(frame) > dialect.MaxPacked { // a packed frame is of no use cut short
			frame = frame[:min(len(frame), maxFrameSize)]
		}
		dst = append(binary.AppendUvarint(dst, uint64(len(frame))), frame...)
	}
	return dst
}

var errNotTrace = errors.New("the endpoint publishes something other than a trace; give the broker's --trace")

func decode(data []byte) ([]Record, error) {
	data, ok := bytes.CutPrefix(data, []byte(header))
	number := func() uint64 {
		value, size := binary.Uvarint(data)
		data, ok = data[max(size, 0):], ok && size > 0
		return value
	}
	var records []Record
	for ok && len(data) > 0 {
		r := Record{Sequence: number(), Time: time.UnixMicro(int64(number())), Inbound: number() == 1, Count: number(), Size: number()}
		kept := number()
		if kept == 0 || kept > 1+maxFrames {
			return nil, errNotTrace
		}
		for range kept {
			size := number()
			if size > uint64(len(data)) {
				return nil, errNotTrace
			}
			r.Frames, data = append(r.Frames, data[:size]), data[size:]
		}
		r.Peer, r.Frames = r.Frames[0], r.Frames[1:]
		records = append(records, r)
	}
	if !ok {
		return nil, errNotTrace
	}
	return records, nil
}
