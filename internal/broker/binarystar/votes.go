package binarystar

import "github.com/titanic/titanic/internal/broker/routing"

// Clients turn to the passive broker as soon as the active one dies, before
// its silence is long enough. Their requests are held for that long, within
// these bounds, so that they count as votes then and need no retry.
const (
	maxHeld      = 4096
	maxHeldBytes = 16 << 20
)

type heldVote struct {
	serve func()
	size  int64
	until int // in ticks
}

func (p *Pair) vote(size int64, serve func()) {
	p.countVote()
	switch {
	case p.machine.active:
		serve()
	case len(p.held) >= maxHeld || p.heldBytes+size > maxHeldBytes:
		p.router.Drop(routing.Passive)
	default:
		p.held = append(p.held, heldVote{serve: serve, size: size, until: p.ticks + silenceLimit})
		p.heldBytes += size
	}
}

func (p *Pair) countVote() {
	p.step("a client turned to it, and the other broker is silent", p.machine.vote)
}

// release ends the hold on votes that are due by a tick: it serves them if the
// broker is active, and drops them if not.
func (p *Pair) release(tick int) {
	for len(p.held) > 0 && p.held[0].until <= tick {
		vote := p.held[0]
		p.held[0] = heldVote{}
		p.held, p.heldBytes = p.held[1:], p.heldBytes-vote.size
		if p.machine.active {
			vote.serve()
		} else {
			p.router.Drop(routing.Passive)
		}
	}
}
