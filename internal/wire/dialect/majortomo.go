package dialect

import "github.com/titanic/titanic/mdp"

// majortomo is 18/MDP behind an empty frame. Its client commands are higher by one,
// and a reply to a client has no service.
var majortomo = &Codec{Name: mdp.Majortomo, HasPartials: true, OmitsService: true, Parse: parseMajortomo, Append: appendMajortomo}

func parseMajortomo(frames [][]byte, d Direction) (mdp.Message, error) {
	if len(frames) < 3 || len(frames[0]) != 0 || len(frames[2]) != 1 {
		return malformed("want an empty frame, a header and a command of one byte")
	}
	if string(frames[1]) != clientHeader02 {
		return parse02(frames[1:], d)
	}
	switch kind, ok := kind02(frames[1], frames[2][0]-1, d); {
	case !ok:
		return malformed("unexpected client command %d after an empty frame; 18/MDP has none, so use a DEALER socket", frames[2][0])
	case d == FromBroker:
		return mdp.Message{Kind: kind, Body: frames[3:]}, nil
	default:
		return parseArguments02(kind, frames[3:])
	}
}

func appendMajortomo(dst [][]byte, m mdp.Message, d Direction) [][]byte {
	if dst = append(dst, nil); !isClients(m.Kind) {
		return append02(dst, m, d)
	}
	header, command := command02(m.Kind, d)
	if dst = append(dst, []byte(header), []byte{command + 1}); d == ToBroker {
		dst = append(dst, []byte(m.Service))
	}
	return append(dst, m.Body...)
}
