package mdpworker

import (
	"bytes"
	"cmp"
	"container/list"
	"context"
	"sync"

	"github.com/titanic/titanic/mdp"
)

// frameOverhead is the memory that a kept frame takes besides its bytes.
const frameOverhead = 24

// CacheLimits bound the replies that Idempotent keeps.
type CacheLimits struct {
	Entries int   // the default is 10,000
	Bytes   int64 // of all replies together; the default is 64 MiB
}

// Idempotent wraps handler so that a job that it has answered gets the same
// reply again without running. A repeat that comes while the job runs waits for
// it. Errors are not kept, so retries do run.
//
// This spares work; it is not exactly-once delivery. A job runs again if it came
// with no Request.UUID, if its repeat goes to another process,
// if this process has restarted, or if its reply is too large or too old for
// the limits. What must happen once has to be made so where it takes effect,
// for instance with Request.UUID in a unique column.
func Idempotent(handler Handler, limits CacheLimits) Handler {
	limits.Entries = cmp.Or(max(limits.Entries, 0), 10_000)
	limits.Bytes = cmp.Or(max(limits.Bytes, 0), 64<<20)
	c := &replyCache{handler: handler, limits: limits, runs: map[string]*run{}}
	return c.handle
}

type replyCache struct {
	handler Handler
	limits  CacheLimits

	mu    sync.Mutex
	runs  map[string]*run // under way, or kept
	kept  list.List       // of *run, the latest used last
	bytes int64
}

// run is one call of the handler. Its outcome is fixed once done is closed.
type run struct {
	uuid    string
	done    chan struct{}
	element *list.Element

	final bool // it succeeded, or failed for good
	reply [][]byte
	err   error
}

func (r *run) size() int64 { return mdp.Size(r.reply) + frameOverhead*int64(len(r.reply)) }

func (c *replyCache) handle(ctx context.Context, request *Request) ([][]byte, error) {
	if request.UUID == "" {
		return c.handler(ctx, request)
	}
	for {
		r, first := c.join(request.UUID)
		if first {
			return c.perform(ctx, r, request)
		}
		select {
		case <-r.done:
			if r.final {
				return cloneFrames(r.reply), r.err
			}
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (c *replyCache) join(uuid string) (r *run, first bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r = c.runs[uuid]; r == nil {
		r = &run{uuid: uuid, done: make(chan struct{})}
		c.runs[uuid] = r
		return r, true
	}
	if r.element != nil {
		c.kept.MoveToBack(r.element)
	}
	return r, false
}

func (c *replyCache) perform(ctx context.Context, r *run, request *Request) ([][]byte, error) {
	defer c.finish(r) // after a panic too
	reply, err := c.handler(ctx, request)
	r.final, r.reply, r.err = err == nil || IsPermanent(err), cloneFrames(reply), err
	return reply, err
}

func (c *replyCache) finish(r *run) {
	c.mu.Lock()
	defer c.mu.Unlock()
	close(r.done)
	// Even a permanent error is not kept: an operator may fix its cause and retry.
	if !r.final || r.err != nil || r.size() > c.limits.Bytes {
		delete(c.runs, r.uuid)
		return
	}
	r.element = c.kept.PushBack(r)
	c.bytes += r.size()
	for c.kept.Len() > c.limits.Entries || c.bytes > c.limits.Bytes {
		oldest := c.kept.Remove(c.kept.Front()).(*run)
		c.bytes -= oldest.size()
		delete(c.runs, oldest.uuid)
	}
}

func cloneFrames(frames [][]byte) [][]byte {
	clone := make([][]byte, len(frames))
	for i, frame := range frames {
		clone[i] = bytes.Clone(frame)
	}
	return clone
}
