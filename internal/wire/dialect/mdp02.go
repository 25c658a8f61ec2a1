package dialect

import (
	"slices"

	"github.com/titanic/titanic/mdp"
)

const (
	clientHeader02 = "MDPC02"
	workerHeader02 = "MDPW02"
)

// 18/MDP's client commands.
const (
	clientRequest = 1 + iota
	clientPartial
	clientFinal
)

// workerCommands are 18/MDP's, numbered from 1.
var workerCommands = []mdp.Kind{mdp.Ready, mdp.Request, Partial, mdp.Reply, mdp.Heartbeat, mdp.Disconnect}

var mdp02 = &Codec{Name: mdp.MDP02, HasPartials: true, Parse: parse02, Append: append02}

func isHeader02(frame []byte) bool {
	return string(frame) == clientHeader02 || string(frame) == workerHeader02
}

// command02 returns a message's header and command in 18/MDP.
func command02(kind mdp.Kind, d Direction) (header string, command byte) {
	switch {
	case kind == ClientPartial:
		return clientHeader02, clientPartial
	case kind == mdp.Client && d == ToBroker:
		return clientHeader02, clientRequest
	case kind == mdp.Client:
		return clientHeader02, clientFinal
	}
	return workerHeader02, byte(1 + slices.Index(workerCommands, kind))
}

// kind02 undoes command02.
func kind02(header []byte, command byte, d Direction) (_ mdp.Kind, ok bool) {
	switch {
	case string(header) == workerHeader02 && command >= 1 && int(command) <= len(workerCommands):
		return workerCommands[command-1], true
	case string(header) != clientHeader02:
		return 0, false
	case d == ToBroker:
		return mdp.Client, command == clientRequest
	case command == clientPartial:
		return ClientPartial, true
	}
	return mdp.Client, command == clientFinal
}

func isClients(kind mdp.Kind) bool { return kind == mdp.Client || kind == ClientPartial }

func parse02(frames [][]byte, d Direction) (mdp.Message, error) {
	if len(frames) < 2 || len(frames[1]) != 1 {
		return malformed("want a header and a command of one byte")
	}
	kind, ok := kind02(frames[0], frames[1][0], d)
	if !ok {
		return malformed("unexpected command %d after the header %.16q", frames[1][0], frames[0])
	}
	return parseArguments02(kind, frames[2:])
}

func parseArguments02(kind mdp.Kind, rest [][]byte) (mdp.Message, error) {
	switch {
	case !isClients(kind):
		return parseCommand(kind, rest)
	case len(rest) == 0:
		return malformed("the service name is missing")
	}
	return mdp.Message{Kind: kind, Service: string(rest[0]), Body: rest[1:]}, nil
}

func append02(dst [][]byte, m mdp.Message, d Direction) [][]byte {
	header, command := command02(m.Kind, d)
	if dst = append(dst, []byte(header), []byte{command}); isClients(m.Kind) {
		return append(append(dst, []byte(m.Service)), m.Body...)
	}
	return appendArguments(dst, m)
}
