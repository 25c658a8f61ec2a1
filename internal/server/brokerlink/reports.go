package brokerlink

import (
	"strconv"

	"github.com/titanic/titanic/internal/transport/link"
)

// A broker that knows jobs gets them marked, and reports on them: see link.JobService.

func (r *request) idFrame() []byte { return strconv.AppendUint(nil, uint64(r.ID), 10) }

func (r *request) markedBody() [][]byte {
	frames := append(make([][]byte, 0, 6+len(r.Body)), r.idFrame(), []byte(r.Service))
	return append(r.Mark().AppendFrames(frames), r.Body...)
}

// onReport takes a message about a marked request, and reports whether more follow.
func (b *Broker) onReport(r *request, body [][]byte) bool {
	if !r.marked || len(body) < 2 {
		return false
	}
	if string(body[0]) != string(r.idFrame()) {
		return true // askAfterJobs crossed the end of this connection's last job
	}
	switch string(body[1]) {
	case link.ReportReply, link.ReportLost:
		return false
	case link.ReportStarted:
		b.events.Started(r.ID, link.ParseWorker(body[2:]))
	case link.ReportAlive:
		b.events.Alive(r.ID)
	case link.ReportSilent:
		b.events.Silent(r.ID)
	}
	return true
}

// parseEnd reads the last report on a marked request.
func parseEnd(body [][]byte) (reply [][]byte, loss link.Loss, replied bool) {
	switch {
	case len(body) < 2: // 501: an older broker has taken the place of the one that was probed
		return nil, link.Unsent, false
	case string(body[1]) == link.ReportReply:
		return body[2:], 0, true
	}
	return nil, link.ParseLoss(string(body[len(body)-1])), false
}

// askAfterJobs finds the jobs whose own connection broke while the probe's held.
// libzmq reconnects in silence, and the broker knows no job on the new connection.
func (b *Broker) askAfterJobs() {
	for _, r := range b.requests.byID {
		if r.marked && r.aged {
			_ = r.conn.FollowUp(r.idFrame()) // or else the next one is sent
		}
		r.aged = r.marked
	}
}
