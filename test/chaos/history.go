package main

import (
	"encoding/binary"
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"strconv"
)

// A job is all that its client saw of it. One goroutine handles a job at a
// time, so its events are in real-time order.
type job struct {
	number int
	digest uint64 // of its body
	keyed  bool
	// unconfirmed is set when a submit got no clear answer, and so may take effect
	// at any later time.
	unconfirmed bool
	events      []event

	linked   bool   // it is part of a flow or an ordered group
	parents  []*job // in its flow
	previous *job   // in its ordered group
}

type eventKind int

const (
	accepted eventKind = iota // 200 to a submit
	pending
	replied
	failed
	unknown
	refused    // any answer that these jobs should never get
	closing    // a close was sent
	closed     // and acknowledged
	cancelling // a cancel was sent
	cancelled  // and acknowledged
)

type event struct {
	kind   eventKind
	text   string // the UUID if accepted, the run's token if replied, the reason if failed, the answer if refused
	digest uint64 // of the frames that follow the token in a reply
}

func (j *job) record(e event) {
	// Polling repeats itself, and a repeat tells nothing new.
	if len(j.events) == 0 || j.events[len(j.events)-1] != e {
		j.events = append(j.events, e)
	}
}

// first returns the job's first event of a kind.
func (j *job) first(kind eventKind) (e event, found bool) {
	if i := slices.IndexFunc(j.events, func(e event) bool { return e.kind == kind }); i >= 0 {
		return j.events[i], true
	}
	return e, false
}

func (j *job) has(kind eventKind) bool {
	_, found := j.first(kind)
	return found
}

// id is the UUID that the job was first acknowledged with.
func (j *job) id() string {
	if len(j.events) == 0 || j.events[0].kind != accepted {
		return ""
	}
	return j.events[0].text
}

// body makes a job's frames: its number, then a few of any size and content.
func body(random *rand.Rand, number int, frames int) [][]byte {
	all := [][]byte{strconv.AppendInt(nil, int64(number), 10)}
	for range frames - 1 {
		size := random.IntN(3) * random.IntN(200)
		if random.IntN(500) == 0 {
			size = 100_000
		}
		frame := make([]byte, size)
		for i := range frame {
			frame[i] = byte(random.Uint32())
		}
		all = append(all, frame)
	}
	return all
}

// digest covers the frames' count, order, lengths and bytes.
func digest(frames [][]byte) uint64 {
	hash := fnv.New64a()
	for _, frame := range frames {
		hash.Write(binary.BigEndian.AppendUint64(nil, uint64(len(frame))))
		hash.Write(frame)
	}
	return hash.Sum64()
}
