package dialect

import "github.com/titanic/titanic/mdp"

const workerHeader01 = "MDPW01"

// MDP01 is 7/MDP. It cannot encode a partial reply.
var MDP01 = &Codec{
	Name:   mdp.MDP01,
	Parse:  parse01,
	Append: func(dst [][]byte, m mdp.Message, _ Direction) [][]byte { return m.AppendFrames(dst) },
}

func parse01(frames [][]byte, _ Direction) (mdp.Message, error) {
	if len(frames) >= 3 && len(frames[0]) == 0 && string(frames[1]) == workerHeader01 && len(frames[2]) == 1 {
		if kind := mdp.Kind(frames[2][0]); kind >= mdp.Ready && kind <= mdp.Disconnect {
			return parseCommand(kind, frames[3:])
		}
	}
	return mdp.Parse(frames)
}
