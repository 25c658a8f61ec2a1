package trace

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/titanic/titanic/internal/wire/dialect"
	"github.com/titanic/titanic/mdp"
)

// IsHeartbeat reports whether the record is of an MDP heartbeat.
func (r Record) IsHeartbeat() bool {
	m, err := r.parse()
	return err == nil && m.Kind == mdp.Heartbeat
}

func (r Record) parse() (mdp.Message, error) {
	return dialect.Detect(r.Frames).Parse(r.Frames, dialect.Direction(r.Inbound))
}

// String decodes the record into one line. All that a peer chose is quoted or
// in hex, so the line is safe on a terminal.
func (r Record) String() string {
	direction := "->"
	if r.Inbound {
		direction = "<-"
	}
	var line strings.Builder
	fmt.Fprintf(&line, "%s %s %s", r.Time.Format("15:04:05.000000"), direction, address(r.Peer))
	codec := dialect.Detect(r.Frames)
	if codec != dialect.MDP01 {
		fmt.Fprintf(&line, " %s", codec.Name)
	}
	m, err := r.parse()
	switch {
	case err != nil:
		line.WriteString(" MALFORMED")
		m.Body = r.Frames
	case m.Kind == mdp.Client && r.Inbound:
		fmt.Fprintf(&line, " client REQUEST %q", m.Service)
	case m.Kind == mdp.Client, m.Kind == dialect.ClientPartial:
		if fmt.Fprintf(&line, " client %s", replyName(codec, m.Kind)); !codec.OmitsService {
			fmt.Fprintf(&line, " %q", m.Service)
		}
	case m.Kind == mdp.Reply, m.Kind == dialect.Partial:
		fmt.Fprintf(&line, " worker %s for %s", replyName(codec, m.Kind), address(m.Address))
	case m.Kind == mdp.Ready:
		fmt.Fprintf(&line, " worker READY %q", m.Service)
	case m.Address != nil:
		fmt.Fprintf(&line, " worker %v for %s", m.Kind, address(m.Address))
	default:
		fmt.Fprintf(&line, " worker %v", m.Kind)
	}
	if len(m.Body) > 0 {
		fmt.Fprintf(&line, " %q", m.Body)
	}
	if r.Count != uint64(len(r.Frames)) || r.Size != uint64(mdp.Size(r.Frames)) {
		fmt.Fprintf(&line, " ... (%d frames, %d bytes in all)", r.Count, r.Size)
	}
	return line.String()
}

func replyName(codec *dialect.Codec, kind mdp.Kind) string {
	switch {
	case kind == dialect.Partial, kind == dialect.ClientPartial:
		return "PARTIAL"
	case codec.HasPartials:
		return "FINAL"
	}
	return "REPLY"
}

// address shows an identity that a peer chose as text, and libzmq's own in hex.
func address(id []byte) string {
	if bytes.ContainsFunc(id, func(r rune) bool { return r < ' ' || r > '~' }) {
		return fmt.Sprintf("%x", id)
	}
	return fmt.Sprintf("%q", id)
}
