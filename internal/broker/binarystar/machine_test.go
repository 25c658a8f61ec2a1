package binarystar

import (
	"slices"
	"testing"
)

// pairState is a pair and the reports on their way between them. A zero id is a
// broker that is down, or an empty slot in inTransit.
type pairState struct {
	brokers   [2]machine
	inTransit [2][2]report // inTransit[i] leads to broker i, oldest first
	starts    int
}

// rules bound a search. Reports may always be late or lost.
type rules struct {
	primary [2]bool
	starts  int
	// cuts lets a broker time out at any moment. Otherwise it does only when
	// the other is down and nothing is on its way.
	cuts bool
	// unasked keeps clients from the second broker.
	unasked bool
}

// maxTerm ends a search in which cuts could raise the term for ever.
const maxTerm = 3

func (w *pairState) up(i int) bool { return w.brokers[i].id != 0 }

// key packs a state into 59 bits, which makes the search quick.
func (w *pairState) key() uint64 {
	key := uint64(w.starts)
	flag := func(set bool) {
		if key <<= 1; set {
			key++
		}
	}
	for i, b := range w.brokers {
		flag(b.silent)
		for _, r := range [...]report{b.report, w.inTransit[i][0], w.inTransit[i][1]} {
			key = key<<8 | r.id<<5 | r.hears<<2 | r.term
			flag(r.active)
		}
	}
	return key
}

// successors appends every state that one event leads to.
func (w pairState) successors(next []pairState, r rules) []pairState {
	fork := func() *pairState {
		next = append(next, w)
		return &next[len(next)-1]
	}
	for i := range 2 {
		waiting := w.inTransit[i][0].id != 0
		if !w.up(i) {
			if w.starts < r.starts {
				started := fork()
				started.starts++
				// Ids in no order, as they are random.
				started.brokers[i].report = report{id: uint64(started.starts*3%7 + 1), primary: r.primary[i]}
			}
			continue
		}
		killed := fork()
		killed.brokers[i], killed.inTransit[i] = machine{}, [2]report{}
		fork().deliver(i)
		// With cuts, a second report in transit makes a million states.
		if !r.cuts || w.inTransit[1-i][0].id == 0 {
			fork().publish(i)
		}
		if i == 0 || !r.unasked {
			fork().brokers[i].vote()
		}
		if r.cuts || !waiting && !w.up(1-i) {
			fork().brokers[i].timeOut()
		}
	}
	return next
}

func (w *pairState) publish(from int) {
	to := 1 - from
	if free := slices.Index(w.inTransit[to][:], report{}); free >= 0 && w.up(from) && w.up(to) {
		w.inTransit[to][free] = w.brokers[from].report
	}
}

func (w *pairState) deliver(to int) {
	if head := w.inTransit[to][0]; head.id != 0 {
		w.inTransit[to] = [2]report{w.inTransit[to][1]}
		w.brokers[to].hear(head)
	}
}

// settle lets the brokers talk, with no votes.
func (w pairState) settle() pairState {
	for range 5 {
		for i := range 2 {
			w.deliver(i)
			w.publish(1 - i)
		}
	}
	return w
}

func (w pairState) actives() (n int) {
	for _, b := range w.brokers {
		if b.active {
			n++
		}
	}
	return n
}

// explore visits every reachable state.
func explore(t *testing.T, r rules, visit func(pairState)) {
	t.Helper()
	seen, todo := map[uint64]bool{0: true}, []pairState{{}}
	var next []pairState
	for len(todo) > 0 {
		w := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		visit(w)
		next = w.successors(next[:0], r)
		for i := range next {
			if n := &next[i]; max(n.brokers[0].term, n.brokers[1].term) <= maxTerm && !seen[n.key()] {
				seen[n.key()] = true
				todo = append(todo, *n)
			}
		}
	}
	if t.Logf("%d states", len(seen)); len(seen) < 500 {
		t.Error("too few to prove anything")
	}
}

// roleAssignments has the right one, and the mistake of two primaries.
var roleAssignments = [][2]bool{{true, false}, {true, true}}

func TestWhileTheLinkHolds(t *testing.T) {
	for _, primary := range roleAssignments {
		explore(t, rules{primary: primary, starts: 4}, func(w pairState) {
			if w.actives() > 1 {
				t.Fatalf("both are active in %+v", w)
			}
			settled := w.settle()
			for i, b := range w.brokers {
				if b.active && !settled.brokers[i].active {
					t.Fatalf("broker %d gives way unasked from %+v", i, w)
				}
				b.timeOut()
				if b.vote(); !b.active {
					t.Fatalf("broker %d would not take over in %+v", i, w)
				}
			}
		})
	}
}

func TestExactlyOneIsActiveOnceTheLinkIsBack(t *testing.T) {
	for _, primary := range roleAssignments {
		explore(t, rules{primary: primary, starts: 3, cuts: true}, func(w pairState) {
			if w.up(0) && w.up(1) && w.settle().actives() != 1 {
				t.Fatalf("%+v settles as %+v", w, w.settle())
			}
		})
	}
}

func TestOnlyAVoteActivatesTheBackup(t *testing.T) {
	explore(t, rules{primary: [2]bool{true, false}, starts: 3, cuts: true, unasked: true}, func(w pairState) {
		if w.brokers[1].active {
			t.Fatalf("the backup is active in %+v", w)
		}
	})
}

func FuzzDecode(f *testing.F) {
	f.Add(report{id: 1, primary: true, term: 2, hears: 3}.encode()[0])
	f.Add([]byte(header))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if r, err := decode(frame); err == nil {
			if again, err := decode(r.encode()[0]); err != nil || again != r {
				t.Errorf("%+v came back as %+v, %v", r, again, err)
			}
		}
	})
}
