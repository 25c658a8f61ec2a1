package freelanceserver

import (
	"slices"

	"github.com/titanic/titanic/internal/client/freelance"
)

// request is a client's message, taken apart.
type request struct {
	envelope [][]byte // goes before the reply
	ping     bool
	service  string // empty if missing
	body     [][]byte
}

// parse takes a routing id and at least one frame, in any of the forms in use:
//
//	control, service, body...       the RFC's
//	"", control, service, body...   a REQ socket's, and the Guide's DEALER client's
//	control, "", service, body...   the Guide's Python flcliapi's
//
// A control frame may be empty too, which shows in a known service after it.
func parse(frames [][]byte, known func(service []byte) bool) request {
	control := 1
	if len(frames) > 2 && len(frames[1]) == 0 && !known(frames[2]) {
		control = 2
	}
	rest := frames[control+1:]
	if len(rest) == 0 && string(frames[control]) == freelance.Ping {
		return request{envelope: slices.Clip(frames[:control]), ping: true}
	}
	r := request{envelope: slices.Clip(frames[:control+1])}
	if len(rest) > 1 && len(rest[0]) == 0 {
		rest = rest[1:]
	}
	if len(rest) > 0 {
		r.service, r.body = string(rest[0]), rest[1:]
	}
	return r
}
