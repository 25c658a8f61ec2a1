package link

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/jobframe"
)

// These management services carry a Link to a broker that has answered
// mdp.BrokerKnowsJobs. Numbers are decimal.
const (
	// JobService takes [request id, service, a Mark's frames, body...], one job at a
	// time on each connection, and answers [request id, report, ...] until the job
	// ends. [request id] alone asks after the job, and gets ReportLost if the broker
	// does not have it. A job is marked by this name, so no body can pass for one.
	JobService = "mmi.job"
	// PresenceService takes a service name and answers [200, Presence.Workers, a Flag
	// for Presence.Leases].
	PresenceService = "mmi.presence"
)

// What a broker reports of a job, to a server or to a peer.
const (
	ReportQueued  = "queued"  // only tries the connection
	ReportStarted = "started" // a Worker's frames
	ReportAlive   = "alive"
	ReportSilent  = "silent"
	ReportReply   = "reply" // body...
	ReportLost    = "lost"  // a Loss's name
)

// Mark is what a broker knows of a request that is a job.
type Mark struct {
	// Header is the encoded jobframe.Envelope, which brokers pass on unread.
	Header   []byte
	Envelope bool
	Retry    Retry
	// Between peers: how long the job has waited for another worker, and whether
	// the sender knows of workers other than the receiver's.
	Waited    time.Duration
	Elsewhere bool
}

// Mark is the request's mark.
func (r Request) Mark() Mark {
	return Mark{Header: r.Job.Header(), Envelope: r.Envelope, Retry: r.Retry}
}

// Body is what a worker gets of a job.
func (m Mark) Body(body [][]byte, takesLeases bool) [][]byte {
	if m.Envelope || takesLeases {
		return jobframe.WrapHeader(m.Header, body)
	}
	return jobframe.WithoutTicket(body)
}

// flagLetters stand for the fields in flags. Other letters are passed over.
const flagLetters = "ealw"

func (m *Mark) flags() [len(flagLetters)]*bool {
	return [...]*bool{&m.Envelope, &m.Retry.Again, &m.Retry.Last, &m.Elsewhere}
}

// AppendFrames appends the header, the flags, the worker to avoid and the milliseconds waited.
func (m Mark) AppendFrames(dst [][]byte) [][]byte {
	var letters []byte
	for i, flag := range m.flags() {
		if *flag {
			letters = append(letters, flagLetters[i])
		}
	}
	return append(dst, m.Header, letters, []byte(m.Retry.Avoid), strconv.AppendInt(nil, min(m.Waited, longWait).Milliseconds(), 10))
}

// ParseMark takes a Mark from the front of frames.
func ParseMark(frames [][]byte) (m Mark, rest [][]byte, err error) {
	if len(frames) < 4 {
		return Mark{}, nil, errors.New("a job's mark has four frames")
	}
	waited, err := strconv.ParseUint(string(frames[3]), 10, 32)
	if err != nil || len(frames[2]) > wire.MaxWorkerName {
		return Mark{}, nil, errors.New("a job's mark has a bad worker name or time")
	}
	m = Mark{Header: frames[0], Retry: Retry{Avoid: string(frames[2])}, Waited: min(time.Duration(waited)*time.Millisecond, longWait)}
	for i, flag := range m.flags() {
		*flag = slices.Contains(frames[1], flagLetters[i])
	}
	return m, frames[4:], nil
}

// Flag is a yes or no as a frame.
func Flag(yes bool) []byte {
	if yes {
		return []byte("1")
	}
	return []byte("0")
}

// FlagAt reports whether frames has a Flag at i that says yes.
func FlagAt(frames [][]byte, i int) bool { return i < len(frames) && string(frames[i]) == "1" }

// IsWorkerName reports whether name is fit for Worker.Name.
func IsWorkerName(name string) bool {
	return name != "" && len(name) <= wire.MaxWorkerName && utf8.ValidString(name) && !strings.ContainsFunc(name, unicode.IsControl)
}

// Frames is the name, and a Flag for Leases.
func (w Worker) Frames() [][]byte { return [][]byte{[]byte(w.Name), Flag(w.Leases)} }

// ParseWorker undoes Frames. What it cannot read is a worker with no name.
func ParseWorker(frames [][]byte) Worker {
	if len(frames) == 0 || !IsWorkerName(string(frames[0])) {
		return Worker{}
	}
	return Worker{Name: string(frames[0]), Leases: FlagAt(frames, 1)}
}

var lossNames = []string{Unsent: "unsent", WorkerGone: "worker-gone", ReplyTooLarge: "too-large", RequestTooLarge: "request-too-large"}

// String is the loss's name on the wire.
func (l Loss) String() string { return lossNames[l] }

// ParseLoss undoes String. An unknown name is WorkerGone, since the job may have run.
func ParseLoss(name string) Loss {
	if i := slices.Index(lossNames, name); i >= 0 {
		return Loss(i)
	}
	return WorkerGone
}
