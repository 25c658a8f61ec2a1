package storage

import "bytes"

// The bounds of a BodyStart.
const (
	BodyStartBytes  = 256
	BodyStartFrames = 8
)

// BodyStart is the first bytes of a request, by frame. Only its last frame may be cut.
type BodyStart []FrameStart

// FrameStart is a frame, or the start of one.
type FrameStart struct {
	Size  int // of the whole frame
	Start []byte
}

// Full reports whether there is no room for another frame.
func (b BodyStart) Full() bool { return len(b) == BodyStartFrames || b.room() == 0 }

func (b BodyStart) room() int {
	room := BodyStartBytes
	for _, frame := range b {
		room -= len(frame.Start)
	}
	return room
}

// Add appends a frame of this size, of which it copies what fits from the start of stored.
func (b BodyStart) Add(size int, stored []byte) BodyStart {
	return append(b, FrameStart{size, bytes.Clone(stored[:min(size, len(stored), b.room())])})
}
