package brokerlink

import (
	"time"

	"github.com/titanic/titanic/mdp"
)

// maxAsked stays well under a ROUTER's high-water mark, past which a broker
// would drop answers and the rest would be matched to the wrong questions.
const maxAsked = 256

// questions are the management requests on the control socket. An answer does
// not repeat its question, but brokers answer in order.
type questions struct {
	asked, waiting []question
	answered       bool // at least once on this connection
}

type question struct {
	service, about string
	onAnswer       func(status string, rest [][]byte)
	askedAt        time.Time
}

func (b *Broker) ask(service, about string, onAnswer func(status string, rest [][]byte)) {
	b.questions.waiting = append(b.questions.waiting, question{service: service, about: about, onAnswer: onAnswer})
	b.sendQuestions()
}

func (b *Broker) sendQuestions() {
	q := &b.questions
	for len(q.waiting) > 0 && len(q.asked) < maxAsked {
		next := q.waiting[0]
		next.askedAt = time.Now()
		q.waiting, q.asked = q.waiting[1:], append(q.asked, next)
		// A question that cannot be sent goes unanswered, which poll notices.
		_ = call(b.control, next.service, []byte(next.about))
	}
}

func (b *Broker) onAnswer(m mdp.Message, _ bool) {
	q := &b.questions
	if m.Kind != mdp.Client || len(q.asked) == 0 || m.Service != q.asked[0].service {
		return
	}
	answered := q.asked[0]
	q.asked, q.answered = q.asked[1:], true
	b.distance.observe(time.Since(answered.askedAt))
	b.sendQuestions()
	if len(m.Body) == 0 {
		answered.onAnswer("", nil)
		return
	}
	const digits = 3 // a status may have text after them
	answered.onAnswer(string(m.Body[0][:min(digits, len(m.Body[0]))]), m.Body[1:])
}

// overdue reports whether a broker that answers questions has stopped doing so.
func (q *questions) overdue(limit time.Duration) bool {
	return q.answered && len(q.asked) > 0 && time.Since(q.asked[0].askedAt) > limit
}
