package jobs

import (
	"context"
	"errors"
	"time"

	"github.com/titanic/titanic/internal/transport/backoff"
	"github.com/titanic/titanic/internal/wire"
)

// A worker takes jobs in two ways. Each call that carries outcomes also takes jobs,
// and only such a call takes quick ones ahead, since the proof is then fresh. When
// slots are free and no such call is under way, a poll waits for jobs.

const (
	pollWait = 20 * time.Second
	// minPoll spaces the polls that a server answers at once with nothing.
	minPoll = 100 * time.Millisecond
	// lastPoll is how long a poll may take after a stop.
	lastPoll = maxZeroMQHold + time.Second
	// maxQuickTurn is how long quick services may keep the others from being asked for.
	maxQuickTurn = 100 * time.Millisecond
)

// takes is the part of a runner that accounts for its calls. The runner's mutex guards it.
type takes struct {
	reserved   int       // jobs that the calls under way may bring
	sharing    bool      // a call with outcomes is taking
	polling    bool      // a poll is
	failing    bool      // the last call with outcomes failed
	askedAllAt time.Time // when a call last named every service
}

// freeSlots counts an outcome that has not left as a slot in use, so that a worker
// takes jobs no faster than it can hand them in. It needs the mutex.
func (r *runner) freeSlots() int {
	return r.config.Concurrency - len(r.running) - len(r.waiting) - r.reserved - r.leases.Queued()
}

// exchange makes the holder's calls.
func (r *runner) exchange(ctx context.Context, request wire.WorkRequest) (wire.WorkResponse, error) {
	delivers := len(request.Outcomes) > 0
	if delivers {
		request.Services, request.Take = r.reserveShared()
	}
	response, err := r.work(ctx, context.Background(), request)
	if delivers {
		r.mu.Lock()
		r.sharing, r.failing = false, err != nil
		r.release(request.Take, response.Jobs)
		r.mu.Unlock()
	}
	if request.Wait == 0 {
		r.room.Send()
	}
	// The holder repeats a call unless it gets a *wire.Error, so outcomes outlast even a wrong token.
	if refusal, ok := errors.AsType[*Error](err); ok && (refusal.Code == CodeInvalid || refusal.Code == CodeTooLarge) {
		err = &wire.Error{Code: wire.Code(refusal.Code), Text: refusal.Message}
	}
	return response, err
}

func (r *runner) reserveShared() (services []string, take int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failing || r.stopping.Err() != nil {
		return nil, 0
	}
	now := time.Now()
	services, take = r.names, r.freeSlots()
	if quick, ahead := prefetch(r.services, r.config.Concurrency, now); ahead > 0 && !r.config.NoPrefetch &&
		(len(quick) == len(r.names) || r.polling || now.Sub(r.askedAllAt) < maxQuickTurn) {
		services, take = quick, take+ahead
	}
	// The holder gives its calls little time, so large jobs come by a poll.
	for _, name := range services {
		take = min(take, wire.MaxBatch, int(maxPrefetchBytes/max(r.byName[name].size, 1)))
	}
	if take <= 0 {
		return nil, 0
	}
	if len(services) == len(r.names) {
		r.askedAllAt = now
	}
	r.sharing, r.reserved = true, r.reserved+take
	return services, take
}

func (r *runner) reservePoll() (take int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if take = r.freeSlots(); take <= 0 || r.sharing || r.stopping.Err() != nil {
		return 0
	}
	r.polling, r.askedAllAt, r.reserved = true, time.Now(), r.reserved+take
	return take
}

// release ends a reservation with the jobs that came for it. It needs the mutex.
func (r *runner) release(reserved int, jobs []wire.WorkJob) {
	r.reserved -= reserved
	r.accept(jobs)
	r.idle.Send()
}

func (r *runner) work(ctx, hurry context.Context, request wire.WorkRequest) (response wire.WorkResponse, err error) {
	request.Worker, request.Lease = r.config.Name, r.config.Lease
	err = r.client.try(ctx, func(ctx context.Context) (err error) {
		response, err = r.client.transport.work(ctx, hurry, request)
		return err
	})
	return response, err
}

// pollLoop runs until a stop, or until the worker's first answer shows a mistake.
func (r *runner) pollLoop() error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	defer context.AfterFunc(r.stopping, func() { time.AfterFunc(lastPoll, cancel) })()

	var answered, failing bool
	for pauses := (backoff.Backoff{First: minPoll, Max: time.Second}); r.stopping.Err() == nil; {
		take := r.reservePoll()
		if take == 0 {
			select {
			case <-r.room:
			case <-r.stopping.Done():
			}
			continue
		}
		// A call that does not wait shows at once whether the server is there.
		request, began := wire.WorkRequest{Services: r.names, Take: take}, time.Now()
		if answered && !failing {
			request.Wait = pollWait
		}
		response, err := r.work(ctx, r.stopping, request)
		r.mu.Lock()
		r.polling = false
		r.release(take, response.Jobs)
		r.mu.Unlock()

		switch {
		case r.stopping.Err() != nil:
		case err == nil:
			if failing {
				r.config.Log.Info("taking jobs again")
			}
			answered, failing = true, false
			if pauses.Reset(); len(response.Jobs) == 0 && request.Wait > 0 {
				r.client.sleep(r.stopping, minPoll-time.Since(began))
			}
		case !answered && !isTemporary(err) && codeOf(err) != CodeFull:
			return err
		default:
			if !failing {
				r.config.Log.Warn("cannot take jobs; trying again until the server answers", "error", err)
			}
			failing = true
			r.client.sleep(r.stopping, pauses.NextJittered())
		}
	}
	return nil
}
