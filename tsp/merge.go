package tsp

import (
	"bytes"
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"
)

const (
	// maxUnderWay is how many submissions to one service are under way before
	// more wait to go together. With two, one is sent while the other commits.
	maxUnderWay = 2
	// A larger job gains nothing from a batch.
	maxMergedJob   = 16 << 10
	maxMergedBytes = 256 << 10
	maxMergedJobs  = 1000
	maxHalvings    = 8
	maxYields      = 4
)

// errSubmitAlone tells a caller that its batch was refused, perhaps for the sake
// of another job or of their number, and that nothing of it was stored.
var errSubmitAlone = errors.New("the batch was refused")

// merger gathers concurrent submits into batches. It has no timer: a job waits
// only while earlier ones are under way.
type merger struct {
	mu       sync.Mutex
	queues   map[string]*mergeQueue // by service, while submissions to it are under way
	halvings int                    // of maxMergedBytes, to fit the server's limit
}

type mergeQueue struct {
	underWay int
	waiting  []*pendingJob // one for each blocked caller
}

// pendingJob is a job that waits for a batch, or is in one.
type pendingJob struct {
	body  []byte
	batch *batch // nil while it waits
	done  chan struct{}
	id    ID
	err   error
}

type batch struct {
	jobs   []*pendingJob
	wanted int // jobs whose callers are still there
	cancel context.CancelFunc
}

func (c *Client) submitMerged(ctx context.Context, service string, body []byte) (ID, error) {
	if err := ctx.Err(); err != nil {
		return ID{}, err
	}
	job := c.merger.join(service, body)
	if job == nil {
		defer c.sendNext(service)
		return c.submitAlone(ctx, service, Options{}, [][]byte{body})
	}
	select {
	case <-job.done:
	case <-ctx.Done():
		c.merger.abandon(service, job)
		return ID{}, ctx.Err()
	}
	if errors.Is(job.err, errSubmitAlone) {
		return c.submitAlone(ctx, service, Options{}, [][]byte{body})
	}
	return job.id, job.err
}

// join returns nil if the caller is to send its job at once, by itself.
func (m *merger) join(service string, body []byte) *pendingJob {
	m.mu.Lock()
	defer m.mu.Unlock()
	q := m.queues[service]
	if q == nil {
		q = new(mergeQueue)
		m.queues[service] = q
	}
	if q.underWay < maxUnderWay {
		q.underWay++
		return nil
	}
	// The batch may outlive a caller that gives up and reuses its buffer.
	job := &pendingJob{body: bytes.Clone(body), done: make(chan struct{})}
	q.waiting = append(q.waiting, job)
	return job
}

// abandon takes back a job that has not left, and stops a batch that nobody wants.
func (m *merger) abandon(service string, job *pendingJob) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if b := job.batch; b != nil {
		if b.wanted--; b.wanted == 0 {
			b.cancel()
		}
	} else if q := m.queues[service]; q != nil {
		q.waiting = slices.DeleteFunc(q.waiting, func(other *pendingJob) bool { return other == job })
	}
}

// sendNext follows the end of a submission, and sends the jobs that wait.
func (c *Client) sendNext(service string) {
	m := &c.merger
	m.mu.Lock()
	defer m.mu.Unlock()
	q := m.queues[service]
	if len(q.waiting) == 0 {
		if q.underWay--; q.underWay == 0 {
			delete(m.queues, service)
		}
		return
	}
	count, size := 1, len(q.waiting[0].body)
	for ; count < min(len(q.waiting), maxMergedJobs); count++ {
		if size += len(q.waiting[count].body); size > maxMergedBytes>>m.halvings {
			break
		}
	}
	ctx, cancel := context.WithCancel(c.lifetime)
	b := &batch{jobs: q.waiting[:count:count], wanted: count, cancel: cancel}
	q.waiting = q.waiting[count:]
	for _, job := range b.jobs {
		job.batch = b
	}
	c.spawn(func() {
		defer cancel()
		c.sendBatch(ctx, service, b.jobs)
		m.yieldToCallers(service)
		c.sendNext(service)
	})
}

// yieldToCallers lets the callers who have just been answered run first. Those
// that submit in a loop then catch the next batch, not the one after it.
func (m *merger) yieldToCallers(service string) {
	for yields, seen := 0, -1; yields < maxYields; yields++ {
		runtime.Gosched()
		waiting := m.waiting(service)
		if waiting == seen {
			return
		}
		seen = waiting
	}
}

func (m *merger) waiting(service string) int {
	m.mu.Lock()
	defer m.mu.Unlock()
	if q := m.queues[service]; q != nil {
		return len(q.waiting)
	}
	return 0
}

func (c *Client) sendBatch(ctx context.Context, service string, jobs []*pendingJob) {
	resent := false
	req := request{service: ServiceBatch, beforeRetry: func() error {
		resent = true
		return nil
	}}
	for _, job := range jobs {
		req.body = append(req.body, job.body)
	}
	ids, err := c.submitKeyed(ctx, req, service, Options{})

	if refusal, ok := errors.AsType[*Error](err); ok && len(jobs) > 1 {
		switch {
		case refusal.Code == CodeTooLarge:
			c.merger.mu.Lock()
			c.merger.halvings = min(c.merger.halvings+1, maxHalvings)
			c.merger.mu.Unlock()
			err = errSubmitAlone
		case refusal.Code == CodeFull && !resent:
			// An earlier copy might yet be stored, and new keys would double it.
			err = errSubmitAlone
		}
	}
	// Those who still wait would each take as long to learn the same.
	if errors.Is(err, ErrNoBroker) || errors.Is(err, ErrNoTitanic) {
		jobs = append(jobs, c.merger.takeWaiting(service)...)
	}
	for i, job := range jobs {
		if job.err = err; err == nil {
			job.id = ids[i]
		}
		close(job.done)
	}
}

// takeWaiting takes every waiting job out of the queue.
func (m *merger) takeWaiting(service string) []*pendingJob {
	m.mu.Lock()
	defer m.mu.Unlock()
	q := m.queues[service]
	jobs := q.waiting
	q.waiting = nil
	return jobs
}
