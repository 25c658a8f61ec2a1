package postgres

import (
	"encoding/base64"

	"github.com/google/uuid"
)

// events say what commits have changed, for listeners here and on other servers.
// They name jobs and do not describe them: whoever cares reads them, and so
// sees their states in order whichever way the events came.
type events struct {
	ready     map[string]bool
	ended     []uuid.UUID
	cancelled []uuid.UUID // also in ended
	changed   []jobRef
	missed    bool
	renewNow  bool // a server's row has changed, or is about to: renew now and see
}

type jobRef struct {
	id      uuid.UUID
	service string // as a closed job cannot be asked
}

// maxPendingEvents bounds the events that wait. Past it, Missed stands in for all.
const maxPendingEvents = 200_000

func (n *events) addReady(service string) {
	if n.ready == nil {
		n.ready = map[string]bool{}
	}
	n.ready[service] = true
}

func (n *events) size() int { return len(n.ready) + len(n.ended) + len(n.cancelled) + len(n.changed) }

func (n *events) isEmpty() bool { return n.size() == 0 && !n.missed && !n.renewNow }

// A payload is base64 of the sender's ID and then items, each a kind and a
// field. Servers skip kinds that they do not know.
const (
	channel = "titanic"

	kindReady     = 'R' // a service
	kindEnded     = 'E' // an ID
	kindCancelled = 'X' // an ID
	kindChanged   = 'C' // an ID and a service
	kindMissed    = 'M'
	kindRenewNow  = 'H'

	maxPayload = 5900 // before base64; NOTIFY takes less than 8,000 bytes
	idSize     = len(uuid.UUID{})
)

func (n *events) payloads(sender uuid.UUID) (payloads []string) {
	data := append(make([]byte, 0, maxPayload), sender[:]...)
	finish := func() {
		payloads, data = append(payloads, base64.StdEncoding.EncodeToString(data)), data[:idSize]
	}
	add := func(kind byte, field []byte) {
		const overhead = 3
		if idSize+overhead+len(field) > maxPayload {
			kind, field = kindMissed, nil
		}
		if len(data)+overhead+len(field) > maxPayload {
			finish()
		}
		data = appendField(append(data, kind), field)
	}
	for service := range n.ready {
		add(kindReady, []byte(service))
	}
	for _, id := range n.cancelled {
		add(kindCancelled, id[:])
	}
	for _, id := range n.ended {
		add(kindEnded, id[:])
	}
	for _, job := range n.changed {
		add(kindChanged, append(job.id[:], job.service...))
	}
	if n.missed {
		add(kindMissed, nil)
	}
	if n.renewNow {
		add(kindRenewNow, nil)
	}
	finish()
	return payloads
}

// parseEvents treats a payload that it cannot read as missed events.
func parseEvents(payload string) (sender uuid.UUID, n *events) {
	data, err := base64.StdEncoding.DecodeString(payload)
	if err != nil || len(data) < idSize {
		return uuid.Nil, &events{missed: true}
	}
	sender, n = uuid.UUID(data), new(events)
	for data = data[idSize:]; len(data) > 0; {
		kind := data[0]
		field, rest, ok := cutField(data[1:])
		if !ok || (kind == kindEnded || kind == kindCancelled || kind == kindChanged) && len(field) < idSize {
			return sender, &events{missed: true}
		}
		switch data = rest; kind {
		case kindReady:
			n.addReady(string(field))
		case kindEnded:
			n.ended = append(n.ended, uuid.UUID(field))
		case kindCancelled:
			n.cancelled = append(n.cancelled, uuid.UUID(field))
		case kindChanged:
			n.changed = append(n.changed, jobRef{uuid.UUID(field), string(field[idSize:])})
		case kindMissed:
			n.missed = true
		case kindRenewNow:
			n.renewNow = true
		}
	}
	return sender, n
}
