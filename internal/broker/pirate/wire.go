package pirate

const (
	readyFrame     = "\x01"
	heartbeatFrame = "\x02"
	// readyWord is what the Guide's load-balancing workers, from which Simple Pirate grew, send.
	readyWord = "READY"
)

type kind int

const (
	reply kind = iota
	ready
	heartbeat
)

// message is what a worker said.
type message struct {
	kind    kind
	fromREQ bool
	body    [][]byte
}

// decode cannot fail: 6/PPP makes a reply's address optional, so whatever is
// no command is a reply.
func decode(frames [][]byte) message {
	var m message
	if len(frames) > 1 && len(frames[0]) == 0 {
		m.fromREQ, frames = true, frames[1:]
	}
	if len(frames) == 1 {
		switch text := string(frames[0]); {
		case text == readyFrame, text == readyWord && m.fromREQ:
			m.kind = ready
			return m
		case text == heartbeatFrame:
			m.kind = heartbeat
			return m
		}
	}
	if len(frames) > 1 && len(frames[1]) == 0 {
		frames = frames[2:]
	}
	m.body = frames
	return m
}
