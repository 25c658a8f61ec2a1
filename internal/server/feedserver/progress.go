package feedserver

import (
	"container/list"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/chp"
)

// maxReports bounds the Progress subtree. A further job's report pushes out the
// one that has gone longest without an update.
const maxReports = 10_000

// leasedTTL removes a lease holder's report if the end of its attempt was missed.
const leasedTTL = time.Hour

// progress is the Progress subtree, which lives in memory alone.
type progress struct {
	mu    sync.RWMutex // for readers off the loop, which is the only writer
	byJob map[uuid.UUID]*report
	order list.List // of uuid.UUID, oldest first
	limit int

	// fromHolders is the latest of each job that SetProgress has for the loop.
	fromHoldersMu sync.Mutex
	fromHolders   map[uuid.UUID]string
}

type report struct {
	value   []byte
	expiry  *socket.Timer
	element *list.Element
	leased  bool // it came from the job's lease holder, and ends with the attempt
}

// Progress returns a job's latest report, which may hold any bytes.
func (s *Server) Progress(id uuid.UUID) (text string, ok bool) {
	s.progress.mu.RLock()
	defer s.progress.mu.RUnlock()
	if r := s.progress.byJob[id]; r != nil {
		return string(r.value), true
	}
	return "", false
}

// SetProgress publishes what a job's lease holder reported. It never blocks.
func (s *Server) SetProgress(id uuid.UUID, text string) {
	p := &s.progress
	p.fromHoldersMu.Lock()
	defer p.fromHoldersMu.Unlock()
	if p.fromHolders == nil {
		p.fromHolders = map[uuid.UUID]string{}
		s.loop.Post(s.publishHoldersProgress)
	}
	if _, queued := p.fromHolders[id]; queued || len(p.fromHolders) < maxReports {
		p.fromHolders[id] = text
	}
}

func (s *Server) publishHoldersProgress() {
	p := &s.progress
	p.fromHoldersMu.Lock()
	reports := p.fromHolders
	p.fromHolders = nil
	p.fromHoldersMu.Unlock()
	for id, text := range reports {
		switch r := p.byJob[id]; {
		case text == "":
			s.dropProgress(id, nil)
		case r != nil && string(r.value) == text: // each renewal may repeat it
			r.expiry.Reset(leasedTTL)
		default:
			s.setProgress(progressSet{Message: chp.Message{Value: []byte(text)}, id: id, ttl: leasedTTL, leased: true})
		}
	}
}

// progressSet is a report that has been checked.
type progressSet struct {
	chp.Message
	id     uuid.UUID
	ttl    time.Duration
	leased bool
}

func parseSet(frames [][]byte) (progressSet, error) {
	m, err := chp.Parse(frames)
	if err != nil {
		return progressSet{}, err
	}
	name, settable := strings.CutPrefix(m.Key, chp.Progress)
	id, err := wire.ParseID(name)
	if !settable || err != nil {
		return progressSet{}, fmt.Errorf("the key %.80q cannot be set; clients may set only %sUUID", m.Key, chp.Progress)
	}
	if len(m.Value) > chp.MaxProgress {
		return progressSet{}, fmt.Errorf("a progress report has %d bytes; send at most %d", len(m.Value), chp.MaxProgress)
	}
	ttl := chp.DefaultTTL
	if text := strings.TrimSpace(m.Property(chp.TTL)); text != "" {
		seconds, err := strconv.ParseFloat(text, 64)
		if valid := err == nil && seconds >= 0; !valid {
			return progressSet{}, fmt.Errorf("the ttl %.32q is not a number of seconds", text)
		}
		if seconds > 0 { // stock clients send 0 for none
			ttl = max(time.Millisecond, time.Duration(min(seconds, chp.MaxTTL.Seconds())*float64(time.Second)))
		}
	}
	return progressSet{Message: m, id: uuid.UUID(id), ttl: ttl}, nil
}

func (s *Server) onSet(raw socket.Message) {
	switch set, err := parseSet(raw.Frames); {
	case err != nil:
		s.ignoreInput(err)
	case len(set.Value) == 0:
		s.dropProgress(set.id, set.UUID)
	default:
		s.setProgress(set)
		if s.onProgress != nil {
			s.onProgress(set.id)
		}
	}
}

func (s *Server) setProgress(set progressSet) {
	p, id := &s.progress, set.id
	r := p.byJob[id]
	if r == nil {
		if len(p.byJob) >= p.limit {
			s.dropProgress(p.order.Front().Value.(uuid.UUID), nil)
		}
		r = &report{element: p.order.PushBack(id), expiry: s.loop.NewTimer(func() { s.dropProgress(id, nil) })}
	}
	p.order.MoveToBack(r.element)
	r.expiry.Reset(set.ttl)
	r.leased = set.leased
	p.mu.Lock()
	p.byJob[id], r.value = r, set.Value
	p.mu.Unlock()
	s.publish(chp.ProgressKey(id), set.Value, set.UUID)
}

func (s *Server) dropProgress(id uuid.UUID, cause []byte) {
	p := &s.progress
	r := p.byJob[id]
	if r == nil {
		return
	}
	r.expiry.Stop()
	p.order.Remove(r.element)
	p.mu.Lock()
	delete(p.byJob, id)
	p.mu.Unlock()
	s.publish(chp.ProgressKey(id), nil, cause)
}
