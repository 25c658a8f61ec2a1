package main

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire/jobframe"
	"github.com/titanic/titanic/mdpclient"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

// fakeServer is a small Titanic in memory that breaks one promise, or none.
type fakeServer struct {
	breaks promise
	client *mdpclient.Client

	mu        sync.Mutex
	jobs      map[string]*fakeJob
	keys      map[string][][]byte
	lastID    string
	lastReply [][]byte
}

type fakeJob struct {
	service        string
	request, reply [][]byte
}

func (s *fakeServer) serve(ctx context.Context, service string, frames [][]byte) [][]byte {
	switch service {
	case tsp.ServiceRequest:
		return s.submit(nil, string(frames[0]), frames[1:])
	case tsp.ServiceSubmit:
		return s.submit(frames[0], string(frames[1]), frames[2:])
	case tsp.ServiceBatch:
		return s.submit(frames[0], string(frames[1]), slices.Collect(slices.Chunk(frames[2:], 1))...)
	case tsp.ServiceClose:
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.breaks != staysClosed {
			delete(s.jobs, string(frames[0]))
		}
		return testkit.Frames(tsp.StatusOK)
	}
	return s.reply(ctx, string(frames[0]))
}

func (s *fakeServer) submit(options []byte, service string, bodies ...[][]byte) [][]byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if answer, known := s.keys[string(options)]; known && options != nil && s.breaks != keyedOnce {
		return answer
	}
	answer := testkit.Frames(tsp.StatusOK)
	for _, request := range bodies {
		id := uuid.New()
		if s.breaks == framesIntact {
			request = slices.DeleteFunc(request, func(frame []byte) bool { return len(frame) == 0 })
		}
		if options != nil {
			request = jobframe.Wrap(jobframe.Envelope{ID: id, Attempt: 1}, request)
		}
		if s.breaks != uniqueIDs || s.lastID == "" {
			s.lastID = tsp.ID(id).String()
		}
		if s.breaks != nothingLost {
			s.jobs[s.lastID] = &fakeJob{service: service, request: request}
		}
		answer = append(answer, []byte(s.lastID))
	}
	s.keys[string(options)] = answer
	return answer
}

// reply runs a job when it is first asked about.
func (s *fakeServer) reply(ctx context.Context, id string) [][]byte {
	s.mu.Lock()
	j := s.jobs[id]
	run := j != nil && (j.reply == nil || s.breaks == replyIsFinal) && s.breaks != allFinish
	s.mu.Unlock()
	if j == nil {
		return testkit.Frames(tsp.StatusUnknown)
	}
	if s.breaks == noRefusals {
		return (&tsp.Error{Code: tsp.CodeFailed, Text: "gave up"}).Frames()
	}
	var reply [][]byte
	if run {
		reply, _ = s.client.Call(ctx, j.service, j.request...) // with none, the job stays pending
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if _, failed := jobframe.ParseFailure(reply); reply != nil && !failed && (j.reply == nil || s.breaks == replyIsFinal) {
		if j.reply = reply; s.breaks == rightReply {
			j.reply, s.lastReply = s.lastReply, reply
		}
	}
	if j.reply == nil {
		return testkit.Frames(tsp.StatusPending)
	}
	return append(testkit.Frames(tsp.StatusOK), j.reply...)
}

// fakeTopology has a real broker and real workers around a fakeServer.
func fakeTopology(t *testing.T, breaks promise) topology {
	return topology{layOut: func(_ context.Context, c *cluster) error {
		c.addBroker()
		quiet := slog.New(slog.DiscardHandler)
		client, err := mdpclient.New(mdpclient.Config{Brokers: c.brokers, Log: quiet})
		testkit.Must(t, err)
		s := &fakeServer{breaks: breaks, client: client, jobs: map[string]*fakeJob{}, keys: map[string][][]byte{}}
		for _, service := range []string{tsp.ServiceRequest, tsp.ServiceSubmit, tsp.ServiceBatch, tsp.ServiceReply, tsp.ServiceWait, tsp.ServiceClose} {
			config := mdpworker.Config{Service: service, Brokers: c.brokers, Concurrency: 4, Heartbeat: heartbeat, Log: quiet}
			serve := func(ctx context.Context, r *mdpworker.Request) ([][]byte, error) {
				return s.serve(ctx, service, r.Body), nil
			}
			testkit.Background(t, func(ctx context.Context) error { return mdpworker.Run(ctx, config, serve) })
		}
		t.Cleanup(func() { testkit.Must(t, client.Close()) })
		return nil
	}}
}

func fakePlan(t *testing.T, breaks promise) plan {
	p := shortPlan(t, fakeTopology(t, breaks))
	p.workload, p.jobs, p.faults = basic, 0, 0
	return p
}

func TestCheckerCatchesEachBrokenPromise(t *testing.T) {
	t.Parallel()
	for _, broken := range []promise{nothingLost, rightReply, replyIsFinal, staysClosed, keyedOnce, uniqueIDs, framesIntact, noRefusals, allFinish} {
		t.Run(string(broken), func(t *testing.T) {
			p := fakePlan(t, broken)
			if broken == allFinish {
				p.auditTimeout = time.Second
			}
			expectBroken(t, mustTry(t, p), broken)
		})
	}
}

func TestCheckerPassesACorrectServer(t *testing.T) {
	t.Parallel()
	testkit.Same(t, describe(mustTry(t, fakePlan(t, "")).violations), "")
}

func TestCheckerCatchesAServerThatIsDownOrSilent(t *testing.T) {
	t.Parallel()
	p := shortPlan(t, topology{layOut: func(_ context.Context, c *cluster) error { c.addBroker(); return nil }})
	p.stallTimeout = time.Second
	expectBroken(t, mustTry(t, p), resumes)

	p = shortPlan(t, topology{layOut: func(_ context.Context, c *cluster) error {
		c.add(server, []string{"false"})
		c.addBroker()
		return nil
	}})
	expectBroken(t, mustTry(t, p), noCrashes)
}
