package load

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/titanic/titanic/tsp"
)

const (
	// ServicePrefix starts the name of every service that a benchmark uses.
	ServicePrefix = "bench-"
	// BatchSize is the number of jobs in each request of Session.Batch.
	BatchSize = 100

	fillJobs  = 1000
	fillBytes = 256 << 10
	// A drain checks this many of the last replies, and about as many of the rest.
	drainSample  = 100
	waitSlice    = time.Second
	replyTimeout = 2 * time.Minute
)

// Caller makes one MDP request at a time.
type Caller interface {
	Call(ctx context.Context, service string, body ...[]byte) ([][]byte, error)
}

// Session is load on a service of its own. Its methods are called one at a time.
type Session struct {
	// Clients each keep one request in flight.
	Clients []Caller
	// Echo starts workers that answer a service's requests with their bodies.
	Echo func(ctx context.Context, service string) (stop func() error, err error)
	// Size is the number of bytes in a job.
	Size int
	// Options go with each job. With none, single jobs are plain 9/TSP.
	Options []byte

	once    sync.Once
	service []byte
	body    []byte

	mu  sync.Mutex
	ids []tsp.ID // of all jobs not yet closed, in the order acknowledged
}

func (s *Session) prepare() {
	s.once.Do(func() {
		s.service = []byte(ServicePrefix + strings.ToLower(rand.Text()[:10]))
		s.body = make([]byte, s.Size)
		rand.Read(s.body)
	})
}

// Service is the name of the session's service.
func (s *Session) Service() string {
	s.prepare()
	return string(s.service)
}

// Submit measures storing single jobs for a service with no workers.
func (s *Session) Submit(ctx context.Context, limit Limit) (Result, error) {
	return s.measure(ctx, 1, limit, func(ctx context.Context, c Caller) error {
		_, err := s.store(ctx, c, 1)
		return err
	})
}

// Batch is Submit for BatchSize jobs at a time.
func (s *Session) Batch(ctx context.Context, limit Limit) (Result, error) {
	return s.measure(ctx, BatchSize, limit, func(ctx context.Context, c Caller) error {
		_, err := s.store(ctx, c, BatchSize)
		return err
	})
}

// RoundTrip measures from a submit to its reply.
func (s *Session) RoundTrip(ctx context.Context, limit Limit) (Result, error) {
	return s.withWorkers(ctx, func() (Result, error) {
		return s.measure(ctx, 1, limit, func(uninterrupted context.Context, c Caller) error {
			id, err := s.store(uninterrupted, c, 1)
			if err != nil {
				return err
			}
			return s.await(ctx, c, id)
		})
	})
}

// Relay measures plain MDP requests, which only the broker and workers see.
func (s *Session) Relay(ctx context.Context, limit Limit) (Result, error) {
	return s.withWorkers(ctx, func() (Result, error) {
		return s.measure(ctx, 1, limit, func(_ context.Context, c Caller) error {
			reply, err := c.Call(ctx, string(s.service), s.body)
			if err != nil {
				return err
			}
			return s.checkEcho(reply)
		})
	})
}

// Fill stores a backlog, in order.
func (s *Session) Fill(ctx context.Context, jobs int) error {
	s.prepare()
	for step := min(fillJobs, 1+fillBytes/(1+s.Size)); jobs > 0 && ctx.Err() == nil; jobs -= step {
		if _, err := s.store(context.WithoutCancel(ctx), s.Clients[0], min(jobs, step)); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Drain measures from the workers' start until the first so many jobs of the
// backlog have their replies stored.
func (s *Session) Drain(ctx context.Context, jobs int) (Result, error) {
	ids := s.ids[:jobs]
	began := time.Now()
	return s.withWorkers(ctx, func() (Result, error) {
		if err := s.await(ctx, s.Clients[0], ids[jobs-1]); err != nil {
			return Result{}, err
		}
		result := Result{Jobs: int64(jobs), Took: time.Since(began)}
		// Jobs start in order, so it is the last few that could outlast the very
		// last. The time of checking counts only if one did.
		for i := jobs - 2; i >= 0; i-- {
			if i < jobs-drainSample && i%(1+jobs/drainSample) != 0 {
				continue
			}
			reply, err := Ask(ctx, s.Clients[0], tsp.ServiceReply, []byte(ids[i].String()))
			if errors.Is(err, tsp.ErrPending) {
				err = s.await(ctx, s.Clients[0], ids[i])
				result.Took = time.Since(began)
			} else if err == nil {
				err = s.checkEcho(reply)
			}
			if err != nil {
				return Result{}, err
			}
		}
		return result, nil
	})
}

// CleanUp closes every job that was acknowledged.
func (s *Session) CleanUp(ctx context.Context) error {
	err := inParallel(ctx, len(s.Clients), func(ctx context.Context, client int) error {
		for i := client; i < len(s.ids); i += len(s.Clients) {
			if _, err := Ask(ctx, s.Clients[client], tsp.ServiceClose, []byte(s.ids[i].String())); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("cannot close the jobs of service %s: %w", s.service, err)
	}
	s.ids = nil
	return nil
}

// measure gives request a context that does not end, since a submit that is
// cut off leaves a job that nobody can close.
func (s *Session) measure(ctx context.Context, jobs int64, limit Limit, request func(context.Context, Caller) error) (Result, error) {
	s.prepare()
	uninterrupted := context.WithoutCancel(ctx)
	var clients []func() error
	for _, c := range s.Clients {
		clients = append(clients, func() error { return request(uninterrupted, c) })
	}
	return Measure(ctx, clients, jobs, limit)
}

func (s *Session) withWorkers(ctx context.Context, measure func() (Result, error)) (Result, error) {
	s.prepare()
	stop, err := s.Echo(ctx, string(s.service))
	if err != nil {
		return Result{}, err
	}
	result, err := measure()
	return result, errors.Join(err, stop())
}

// store submits jobs in one request, and returns the last one's ID.
func (s *Session) store(ctx context.Context, c Caller, jobs int) (id tsp.ID, err error) {
	service, frames := tsp.ServiceBatch, append(make([][]byte, 0, 2+jobs), s.Options, s.service)
	for range jobs {
		frames = append(frames, s.body)
	}
	if jobs == 1 && s.Options == nil {
		service, frames = tsp.ServiceRequest, frames[1:]
	} else if jobs == 1 {
		service = tsp.ServiceSubmit
	}
	ids, err := Ask(ctx, c, service, frames...)
	if err != nil {
		return id, err
	}
	if len(ids) != jobs {
		return id, fmt.Errorf("%s gave %d UUIDs for %d jobs", service, len(ids), jobs)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, text := range ids {
		if err := id.UnmarshalText(text); err != nil {
			return id, err
		}
		s.ids = append(s.ids, id)
	}
	return id, nil
}

var waitFrame = strconv.AppendInt(nil, waitSlice.Milliseconds(), 10)

func (s *Session) await(ctx context.Context, c Caller, id tsp.ID) error {
	for began := time.Now(); ctx.Err() == nil; {
		reply, err := Ask(ctx, c, tsp.ServiceWait, []byte(id.String()), waitFrame)
		switch {
		case err == nil:
			return s.checkEcho(reply)
		case !errors.Is(err, tsp.ErrPending):
			return err
		case time.Since(began) > replyTimeout:
			return fmt.Errorf("job %v has no reply after %v; can workers register with this broker?", id, replyTimeout)
		}
	}
	return ctx.Err()
}

func (s *Session) checkEcho(reply [][]byte) error {
	if len(reply) != 1 || !bytes.Equal(reply[0], s.body) {
		return fmt.Errorf("the reply %.32q is not the request", reply)
	}
	return nil
}

// Ask returns the frames that follow a 200.
func Ask(ctx context.Context, c Caller, service string, frames ...[]byte) ([][]byte, error) {
	answer, err := c.Call(ctx, service, frames...)
	switch {
	case err != nil:
		return nil, err
	case len(answer) > 0 && string(answer[0]) == tsp.StatusOK:
		return answer[1:], nil
	case len(answer) > 0 && string(answer[0]) == tsp.StatusPending:
		return nil, tsp.ErrPending
	}
	return nil, fmt.Errorf("%s answered %.200q", service, bytes.Join(answer, []byte(" ")))
}
