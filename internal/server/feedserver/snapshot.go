package feedserver

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"time"

	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
	"github.com/titanic/titanic/store"
)

const (
	// A snapshot's memory is one page and one queue, whatever the backlog.
	pageSize      = 256
	snapshotQueue = 4 * pageSize

	maxStreams  = 128  // snapshots being sent
	maxReaders  = 2    // of those, reading the store at one moment
	maxRequests = 8192 // snapshots being sent or waiting to be
	maxPerPeer  = 16

	// A reader that takes nothing is given up after stallLimit, or after
	// crowdedStallLimit if others wait for a stream.
	stallLimit        = time.Minute
	crowdedStallLimit = 2 * time.Second

	// joinDelay lets a stock client's subscription, which it makes as it asks
	// for the snapshot, arrive before the snapshot's number is taken.
	joinDelay = 20 * time.Millisecond
)

// snapshots are the answers to ICANHAZ? that are under way.
type snapshots struct {
	asked map[string][]string // subtrees by routing id; the first is being served
	count int

	streams, readers chan struct{} // semaphores
	waiting          atomic.Int64  // for streams
}

func (s *Server) onRequest(m socket.Message) {
	if len(m.Frames) != 3 || len(m.Frames[2]) > chp.MaxKey {
		s.ignoreInput(fmt.Errorf("a request is two frames: %s, and a subtree of up to %d bytes", chp.AskSnapshot, chp.MaxKey))
		return
	}
	all := &s.snapshots
	switch peer, command, subtree := string(m.Frames[0]), string(m.Frames[1]), string(m.Frames[2]); {
	case command == chp.AskLatest:
		answer := chp.Message{Key: chp.Latest, Sequence: s.chain.Latest(subtree), Value: m.Frames[2]}
		_ = s.requests.Send(answer.AppendFrames(m.Frames[:1:1])) // a client that does not get it asks again
	case command != chp.AskSnapshot:
		s.ignoreInput(fmt.Errorf("%.32q is not a request; send %s", command, chp.AskSnapshot))
	case all.count >= maxRequests || len(all.asked[peer]) >= maxPerPeer:
		s.ignoreInput(errors.New("too many snapshots are asked for at once; ask again later"))
	default:
		all.count++
		if all.asked[peer] = append(all.asked[peer], subtree); len(all.asked[peer]) == 1 {
			s.loop.After(joinDelay, func() { s.startSnapshot(peer) })
		}
	}
}

func (s *Server) startSnapshot(peer string) {
	stream := &stream{server: s, peer: []byte(peer), subtree: s.snapshots.asked[peer][0]}
	run := func() {
		s.goroutines.Go(func() {
			err := stream.run(s.ctx)
			s.loop.Post(func() { s.endSnapshot(peer, err) })
		})
	}
	if overlap(stream.subtree, chp.Services) {
		s.afterRecount(run)
	} else {
		run()
	}
}

func (s *Server) endSnapshot(peer string, err error) {
	all := &s.snapshots
	served := 1
	if err != nil {
		// The client would take the next snapshot for the rest of this one.
		served = len(all.asked[peer])
		if !errors.Is(err, socket.ErrNoPeer) && s.badInput.Allow() {
			s.log.Warn("gave up on a snapshot of the feed; its client must ask again", "error", err)
		}
	}
	all.count -= served
	if all.asked[peer] = all.asked[peer][served:]; len(all.asked[peer]) == 0 {
		delete(all.asked, peer)
	} else {
		s.startSnapshot(peer)
	}
}

// overlap reports whether any key could start with both prefixes.
func overlap(a, b string) bool { return strings.HasPrefix(a, b) || strings.HasPrefix(b, a) }

// stream sends one snapshot, from a goroutine of its own.
//
// Every message bears the sequence number of the moment before the first read.
// Each value is at least that new, and whatever changes while the pages are
// read is published under a higher number, which the client applies afterwards.
// So no transaction has to stay open for a slow reader.
type stream struct {
	server   *Server
	peer     []byte
	subtree  string
	sequence uint64
}

func (st *stream) run(ctx context.Context) error {
	all := &st.server.snapshots
	all.waiting.Add(1)
	release, err := acquire(ctx, all.streams)
	all.waiting.Add(-1)
	if err != nil {
		return err
	}
	defer release()

	var inMemory []chp.Message
	if err := st.server.loop.Do(ctx, func() { inMemory = st.begin() }); err != nil {
		return err
	}
	if err := st.send(ctx, inMemory); err != nil {
		return err
	}
	if overlap(st.subtree, chp.Jobs) {
		if err := st.sendJobs(ctx); err != nil {
			return err
		}
	}
	return st.send(ctx, []chp.Message{{Key: chp.EndSnapshot, Value: []byte(st.subtree)}})
}

// begin runs on the loop. It takes the number, and the values that are in memory.
func (st *stream) begin() (inMemory []chp.Message) {
	s := st.server
	st.sequence = s.chain.Sequence()
	for name, counts := range s.counts.published {
		if key := chp.ServiceKey(name); strings.HasPrefix(key, st.subtree) {
			inMemory = append(inMemory, chp.Message{Key: key, Value: encodeCounts(counts)})
		}
	}
	if overlap(st.subtree, chp.Progress) {
		for id, r := range s.progress.byJob {
			if key := chp.ProgressKey(id); strings.HasPrefix(key, st.subtree) {
				inMemory = append(inMemory, chp.Message{Key: key, Value: r.value})
			}
		}
	}
	return inMemory
}

func (st *stream) sendJobs(ctx context.Context) error {
	if key, whole := chp.ParseKey(st.subtree); whole {
		value, err := st.server.readJob(ctx, key)
		if value == nil {
			return err
		}
		return st.send(ctx, []chp.Message{{Key: st.subtree, Value: value}})
	}
	filter := store.Filter{Limit: pageSize}
	if name, _, named := strings.Cut(strings.TrimPrefix(st.subtree, chp.Jobs), "/"); named && len(st.subtree) > len(chp.Jobs) {
		var ok bool
		if filter.Service, ok = chp.ParseName(name); !ok {
			return nil
		}
	}
	for {
		messages, next, err := st.readPage(ctx, filter)
		if err != nil {
			return fmt.Errorf("read the store: %w", err)
		}
		if err := st.send(ctx, messages); err != nil || next == "" {
			return err
		}
		filter.Cursor = next
	}
}

func (st *stream) readPage(ctx context.Context, filter store.Filter) (messages []chp.Message, next string, err error) {
	release, err := acquire(ctx, st.server.snapshots.readers)
	if err != nil {
		return nil, "", err
	}
	defer release()
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	page, err := st.server.store.List(ctx, filter)
	messages = make([]chp.Message, 0, len(page.Jobs))
	for _, job := range page.Jobs {
		if key := chp.JobKey(job.Service, job.ID); strings.HasPrefix(key, st.subtree) {
			messages = append(messages, chp.Message{Key: key, Value: status(job)})
		}
	}
	return messages, page.Next, err
}

// send goes at the client's pace. A ROUTER does not say when a client has room
// again, so it is tried, less and less often.
func (st *stream) send(ctx context.Context, messages []chp.Message) error {
	for moved := time.Now(); len(messages) > 0; {
		var sent int
		var failure error
		page := messages[:min(len(messages), pageSize)]
		if err := st.server.loop.Do(ctx, func() { sent, failure = st.trySend(page) }); err != nil {
			return err
		}
		if messages = messages[sent:]; sent > 0 {
			moved = time.Now()
		}
		switch stalled := time.Since(moved); {
		case failure == nil:
		case !errors.Is(failure, socket.ErrFull):
			return failure
		case stalled > stallLimit, stalled > crowdedStallLimit && st.server.snapshots.waiting.Load() > 0:
			return fmt.Errorf("the client has read nothing for %v", stalled.Round(time.Second))
		default:
			time.Sleep(min(time.Millisecond+stalled/2, 50*time.Millisecond))
		}
	}
	return nil
}

// trySend runs on the loop.
func (st *stream) trySend(messages []chp.Message) (sent int, err error) {
	frames := append(make([][]byte, 0, 6), st.peer)
	for i, m := range messages {
		m.Sequence = st.sequence
		if err := st.server.requests.Send(m.AppendFrames(frames)); err != nil {
			return i, err
		}
	}
	return len(messages), nil
}

func acquire(ctx context.Context, semaphore chan struct{}) (release func(), err error) {
	select {
	case semaphore <- struct{}{}:
		return func() { <-semaphore }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}
