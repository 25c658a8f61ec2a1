package dialect

import "github.com/titanic/titanic/mdp"

// zproto packs the start of an 18/MDP message into one frame: the signature, a
// message id, the header, the command and, where there is one, the service. Each
// text follows its length in one byte.
var zproto = &Codec{Name: mdp.ZProto, HasPartials: true, Parse: parseZProto, Append: appendZProto}

const (
	signature = "\xaa\xa4"

	idAt      = len(signature)
	headerAt  = idAt + 2
	commandAt = headerAt + len(clientHeader02)

	// MaxService is the longest service name that every dialect can carry.
	MaxService = 255
	// MaxPacked is the size of the largest packed frame.
	MaxPacked = commandAt + 2 + MaxService
)

func hasSignature(frame []byte) bool { return len(frame) >= idAt && string(frame[:idAt]) == signature }

// messageID numbers the worker commands after the client's.
func messageID(kind mdp.Kind, command byte) byte {
	if isClients(kind) {
		return command
	}
	return clientFinal + command
}

func packsService(kind mdp.Kind) bool { return isClients(kind) || kind == mdp.Ready }

func parseZProto(frames [][]byte, d Direction) (mdp.Message, error) {
	if len(frames) == 0 || !hasSignature(frames[0]) || len(frames[0]) <= commandAt || int(frames[0][headerAt-1]) != len(clientHeader02) {
		return malformed("want a packed frame with a signature, an id, a header and a command")
	}
	packed := frames[0]
	header, command, service := packed[headerAt:commandAt], packed[commandAt], packed[commandAt+1:]
	switch kind, ok := kind02(header, command, d); {
	case !ok || packed[idAt] != messageID(kind, command):
		return malformed("unexpected id %d and command %d with the header %q", packed[idAt], command, header)
	case !packsService(kind):
		return parseCommand(kind, frames[1:])
	case len(service) == 0 || int(service[0]) != len(service)-1:
		return malformed("the packed service name does not have its stated length")
	case kind == mdp.Ready:
		return mdp.Message{Kind: kind, Service: string(service[1:])}, nil
	default:
		return mdp.Message{Kind: kind, Service: string(service[1:]), Body: frames[1:]}, nil
	}
}

// appendZProto needs a service of at most MaxService bytes.
func appendZProto(dst [][]byte, m mdp.Message, d Direction) [][]byte {
	header, command := command02(m.Kind, d)
	packed := append(make([]byte, 0, commandAt+2+len(m.Service)), signature...)
	packed = append(append(append(packed, messageID(m.Kind, command), byte(len(header))), header...), command)
	if !packsService(m.Kind) {
		return appendArguments(append(dst, packed), m)
	}
	packed = append(append(packed, byte(len(m.Service))), m.Service...)
	return append(append(dst, packed), m.Body...)
}
