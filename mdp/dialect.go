package mdp

import (
	"fmt"
	"slices"
)

// Dialect is the form of Majordomo that a broker speaks. The zero value means
// MDP01. Titanic's own broker speaks them all at once.
type Dialect string

// The dialects. Parse and Frames are MDP01's.
const (
	MDP01     Dialect = "mdp01"     // 7/MDP, as in the ZeroMQ Guide
	MDP02     Dialect = "mdp02"     // 18/MDP as written
	Majortomo Dialect = "majortomo" // shoppimon/majortomo, in Python
	ZProto    Dialect = "zproto"    // zeromq/majordomo, in C
)

// Check says why d is no dialect, or returns nil.
func (d Dialect) Check() error {
	if !slices.Contains([]Dialect{"", MDP01, MDP02, Majortomo, ZProto}, d) {
		return fmt.Errorf("%q is not a dialect; use %s, %s, %s or %s", string(d), MDP01, MDP02, Majortomo, ZProto)
	}
	return nil
}
