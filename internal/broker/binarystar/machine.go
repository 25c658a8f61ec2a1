package binarystar

// report is what each broker tells the other, over and over.
type report struct {
	id      uint64 // random for each start of a broker, and never zero
	primary bool
	active  bool
	// term is one more at each activation than any that the broker knew of.
	term uint64
	// hears is the id of the broker that it has heard from lately, or zero.
	hears uint64
}

// machine decides whether one broker of a pair is active. It has no I/O and no clock.
//
// A broker becomes active in two ways, which exclude each other while reports
// get through: on a client's vote when it has long heard nothing, or as the
// leader when the other says that it is passive and hears this very broker,
// which means that it refuses votes.
type machine struct {
	report
	silent bool // the other broker has been unheard for too long
}

// leads says which broker activates when neither is active. Two with the same
// role are a mistake, but agree on a leader all the same.
func (m *machine) leads(peer report) bool {
	if m.primary != peer.primary {
		return m.primary
	}
	return m.id > peer.id
}

func (m *machine) hear(peer report) {
	m.hears, m.silent = peer.id, false
	switch {
	case m.active && peer.active:
		// Clients last voted for the later term, so that one stays.
		m.active = m.term > peer.term || m.term == peer.term && !m.leads(peer)
	case !m.active && !peer.active && peer.hears == m.id && m.leads(peer):
		m.active, m.term = true, max(m.term, peer.term)+1
	}
	if !m.active {
		m.term = max(m.term, peer.term)
	}
}

func (m *machine) timeOut() { m.hears, m.silent = 0, true }

func (m *machine) vote() {
	if !m.active && m.silent {
		m.active = true
		m.term++
	}
}
