package link

import (
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdp"
)

// Parts joins partial replies, for a receiver that takes only whole ones.
type Parts struct {
	frames [][]byte
	size   int64
}

// Add takes a partial reply. It reports false once the parts are more than one
// message may be: socket.MaxFrames, or maxSize bytes unless that is zero.
func (p *Parts) Add(body [][]byte, maxSize int64) (fits bool) {
	p.frames, p.size = append(p.frames, body...), p.size+mdp.Size(body)
	return len(p.frames) <= socket.MaxFrames && (maxSize == 0 || p.size <= maxSize)
}

// Finish returns the whole reply and empties p. A final reply that is a failure or a
// snooze stands alone: behind the parts it would read as a success.
func (p *Parts) Finish(final [][]byte, maxSize int64) (whole [][]byte, fits bool) {
	if len(p.frames) == 0 {
		return final, true
	}
	parts := *p
	*p = Parts{}
	_, failed := jobframe.ParseFailure(final)
	if _, snoozed := jobframe.ParseSnooze(final); failed || snoozed {
		return final, true
	}
	fits = parts.Add(final, maxSize)
	return parts.frames, fits
}
