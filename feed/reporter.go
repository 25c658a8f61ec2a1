package feed

import (
	"container/list"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
)

// MaxProgress is the most bytes in one report.
const MaxProgress = chp.MaxProgress

const (
	// maxReports is how many jobs' latest reports are kept.
	maxReports = 4096
	// reportPause is the least time between two rounds of sending.
	reportPause = 20 * time.Millisecond
	// flushTime bounds each of the two waits in Close.
	flushTime = 500 * time.Millisecond
)

// Reporter publishes the progress of jobs. It sends to every server, as servers
// do not share progress, and gives the reports that still hold to a server that
// starts or returns later. It is safe for concurrent use.
type Reporter struct {
	client
	stop         context.CancelFunc
	anyListening chan struct{} // closed once any server has listened
	listened     func()        // closes it

	collectors []*collector // on the loop, as is pause
	pause      *socket.Timer

	mu        sync.Mutex
	reports   list.List // of report, oldest first
	byJob     map[[16]byte]*list.Element
	version   uint64 // of the newest report
	scheduled bool   // a round of sending is due
	closed    bool
}

type report struct {
	id      [16]byte
	text    string
	expires time.Time
	version uint64
}

// NewReporter starts connecting to the servers, which need not be up yet. With
// CurveZMQ it needs a worker's key.
func NewReporter(config Config) (*Reporter, error) {
	c, err := newClient(config)
	if err != nil {
		return nil, err
	}
	r := &Reporter{client: c, anyListening: make(chan struct{}), byJob: map[[16]byte]*list.Element{}}
	r.listened = sync.OnceFunc(func() { close(r.anyListening) })
	r.pause = r.loop.NewTimer(r.sendRound)
	for _, server := range r.servers {
		to := &collector{reporter: r, endpoint: server.Collector}
		if err := to.dial(); err != nil {
			r.loop.Close()
			return nil, err
		}
		r.collectors = append(r.collectors, to)
	}
	var ctx context.Context
	ctx, r.stop = context.WithCancel(context.Background())
	r.start(ctx, func(err error) { r.log.Error("progress is no longer reported", "error", err) })
	return r, nil
}

// Report sets a job's progress, or with empty text removes it. The feed drops it
// after ttl, or after a minute if that is zero. Report never waits; of reports
// that follow each other closely, only the last may be sent.
func (r *Reporter) Report(id [16]byte, text string, ttl time.Duration) error {
	if len(text) > MaxProgress {
		return fmt.Errorf("the progress report has %d bytes; send at most %d", len(text), MaxProgress)
	}
	if ttl <= 0 {
		ttl = chp.DefaultTTL
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed {
		return errors.New("the reporter is closed")
	}
	if old := r.byJob[id]; old != nil {
		r.reports.Remove(old)
	} else if len(r.byJob) == maxReports {
		delete(r.byJob, r.reports.Remove(r.reports.Front()).(report).id)
	}
	r.version++
	r.byJob[id] = r.reports.PushBack(report{id: id, text: text, expires: time.Now().Add(ttl), version: r.version})
	if !r.scheduled {
		r.scheduled = true
		r.loop.Post(r.sendRound)
	}
	return nil
}

// Close sends what is left, and gives up on that within about a second.
func (r *Reporter) Close() error {
	r.mu.Lock()
	unsent := !r.closed && r.version > 0
	r.closed = true
	r.mu.Unlock()
	if unsent {
		select {
		case <-r.anyListening:
		case <-time.After(flushTime):
		}
		_ = r.loop.Do(context.Background(), r.sendRound) // fails only if nothing can be sent any more
	}
	r.stop()
	<-r.loop.Stopped()
	return nil
}

// sendRound sends the new reports, and comes again for as long as it finds some.
func (r *Reporter) sendRound() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.scheduled = false
	for _, to := range r.collectors {
		if to.listening && to.sent < r.version {
			to.send(r.since(to.sent))
			to.sent, r.scheduled = r.version, true
		}
	}
	if r.scheduled {
		r.pause.Reset(reportPause)
	}
}

func (r *Reporter) since(version uint64) []report {
	var reports []report
	for e := r.reports.Back(); e != nil && e.Value.(report).version > version; e = e.Prev() {
		reports = append(reports, e.Value.(report))
	}
	slices.Reverse(reports)
	return reports
}

// collector is the connection to one server. It is an XPUB, where the RFC has a
// PUB, to learn when the server listens: anything sent earlier would be lost.
type collector struct {
	reporter  *Reporter
	endpoint  string
	socket    *socket.Socket
	listening bool
	sent      uint64 // the newest version that this connection has had
	warnings  socket.Throttle
}

func (c *collector) dial() (err error) {
	c.socket, err = c.reporter.loop.Dial(c.endpoint, socket.Options{
		Type: socket.XPub, Client: c.reporter.curve, SendQueue: 2 * maxReports, Linger: flushTime,
		OnMessage: c.onSubscription, OnEvent: c.onEvent,
	})
	return err
}

func (c *collector) onSubscription(m socket.Message) {
	if _, subscribed := chp.ParseSubscription(m.Frames); !subscribed {
		return
	}
	c.listening, c.sent = true, 0
	c.reporter.sendRound()
	c.reporter.listened()
}

func (c *collector) onEvent(event socket.Event) {
	if event.Kind != socket.Connected {
		c.socket.Close()
		c.listening = false
		c.retry(event.Err)
	}
}

func (c *collector) retry(problem error) {
	if problem != nil && c.warnings.Allow() {
		c.reporter.log.Warn("cannot report progress", "error", problem)
	}
	c.reporter.loop.After(redialDelay, func() {
		if err := c.dial(); err != nil {
			c.retry(err)
		}
	})
}

func (c *collector) send(reports []report) {
	for _, r := range reports {
		left := time.Until(r.expires)
		if left <= 0 {
			continue
		}
		ttl := strconv.FormatFloat(max(left.Seconds(), 0.001), 'f', 3, 64)
		m := chp.Message{Key: chp.ProgressKey(r.id), Properties: chp.Property(chp.TTL, ttl), Value: []byte(r.text)}
		_ = c.socket.Send(m.Frames()) // a publisher drops what does not fit, and never fails
	}
}
