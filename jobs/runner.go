package jobs

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/transport/wake"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

const (
	// interruptGrace is how long handlers and outcomes get after Grace.
	interruptGrace = 5 * time.Second
	// lastFlush is the least time that outcomes get.
	lastFlush = time.Second
)

// runner is one Run of a Worker. It starts the jobs that take.go brings, and gives
// their outcomes to the holder of their leases.
type runner struct {
	client   *Client
	config   WorkerConfig
	leases   *leaseholder.Holder
	services []*handledService
	byName   map[string]*handledService
	names    []string

	stopping context.Context // ends when no more jobs are to be taken
	values   context.Context // has the values of Run's context, and never ends
	room     wake.Signal     // a poll may be possible
	idle     wake.Signal     // no handler runs, or no take is under way

	mu      sync.Mutex // is locked before the holder's
	running map[*attempt]struct{}
	waiting []waitingJob // oldest first, and only while all slots are in use
	overdue *time.Timer  // is set while jobs wait
	takes
}

type handledService struct {
	name    string
	handler Handler
	pace
}

type waitingJob struct {
	*wire.WorkJob
	since time.Time
}

type attempt struct {
	service   *handledService
	lease     *leaseholder.Lease
	interrupt context.CancelCauseFunc
}

func newRunner(client *Client, config WorkerConfig, services []*handledService) *runner {
	r := &runner{
		client: client, config: config, services: services, byName: map[string]*handledService{},
		room: wake.New(), idle: wake.New(), running: map[*attempt]struct{}{},
	}
	for _, s := range services {
		r.byName[s.name], r.names = s, append(r.names, s.name)
	}
	r.leases = leaseholder.New(config.Name, r.exchange, config.Log)
	return r
}

func (r *runner) run(ctx context.Context) error {
	var stop context.CancelFunc
	r.stopping, stop = context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(r.client.lifetime, stop)()
	r.values = context.WithoutCancel(ctx)

	var background sync.WaitGroup
	defer background.Wait()
	holding, stopHolding := context.WithCancel(context.Background())
	defer stopHolding()
	background.Go(func() { r.leases.Run(holding) })

	var failure error
	polled := make(chan struct{})
	background.Go(func() {
		defer close(polled)
		defer stop()
		failure = r.pollLoop()
	})
	<-r.stopping.Done()
	err := r.finish(polled)
	if r.client.lifetime.Err() != nil && ctx.Err() == nil {
		return ErrClosed
	}
	return cmp.Or(failure, err)
}

// finish waits for the handlers, and then for the server to store their outcomes.
func (r *runner) finish(polled <-chan struct{}) (err error) {
	r.handBack(time.Now())
	grace, cancel := context.WithTimeout(r.client.lifetime, r.config.Grace)
	defer cancel()
	giveUp := time.Now().Add(r.config.Grace + interruptGrace)
	if !r.awaitIdle(grace) {
		giveUp = time.Now().Add(interruptGrace)
		if handlers := r.interruptAll(); handlers > 0 {
			r.config.Log.Warn("interrupting the handlers that still run", "handlers", handlers, "grace", r.config.Grace)
		}
		last, cancel := context.WithDeadline(context.Background(), giveUp)
		defer cancel()
		if r.awaitIdle(last); r.interruptAll() > 0 {
			err = fmt.Errorf("%d handlers did not return when their context ended; their jobs were handed back", r.interruptAll())
			r.leases.HandBackAll()
		}
	}
	<-polled
	flush, cancel := context.WithTimeout(r.client.lifetime, max(time.Until(giveUp), lastFlush))
	defer cancel()
	r.leases.Flush(flush)
	return err
}

// awaitIdle reports whether all handlers and takes ended before ctx did.
func (r *runner) awaitIdle(ctx context.Context) bool {
	for {
		r.mu.Lock()
		idle := len(r.running) == 0 && r.reserved == 0
		r.mu.Unlock()
		if idle {
			return true
		}
		select {
		case <-r.idle:
		case <-ctx.Done():
			return false
		}
	}
}

func (r *runner) interruptAll() (handlers int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for a := range r.running {
		a.interrupt(ErrShutdown)
	}
	return len(r.running)
}

// accept starts jobs that have come, or has them wait. It needs the mutex.
func (r *runner) accept(jobs []wire.WorkJob) {
	now := time.Now()
	for i := range jobs {
		if job, s := &jobs[i], r.byName[jobs[i].Service]; s == nil || r.stopping.Err() != nil {
			r.leases.HandBack(job.Ticket)
		} else {
			s.arrived(mdp.Size(job.Frames))
			r.waiting = append(r.waiting, waitingJob{job, now})
		}
	}
	if r.startWaiting(); len(r.waiting) > 0 && r.overdue == nil {
		r.watchWaiting()
	}
}

// watchWaiting needs the mutex.
func (r *runner) watchWaiting() {
	r.overdue = time.AfterFunc(maxStartDelay-time.Since(r.waiting[0].since), func() { r.handBack(time.Now().Add(-maxStartDelay)) })
}

// handBack returns the jobs that have waited since before a time. Jobs have then
// turned slow, so each service must prove itself quick again.
func (r *runner) handBack(before time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.waiting) > 0 && !r.waiting[0].since.After(before) {
		for _, job := range r.waiting {
			r.leases.HandBack(job.Ticket)
		}
		r.waiting = nil
		for _, s := range r.services {
			s.credit = 0
		}
	}
	if r.overdue != nil {
		r.overdue.Stop()
	}
	if r.overdue = nil; len(r.waiting) > 0 {
		r.watchWaiting()
	}
}

// startWaiting needs the mutex.
func (r *runner) startWaiting() {
	for len(r.waiting) > 0 && len(r.running) < r.config.Concurrency && r.stopping.Err() == nil {
		taken := r.waiting[0].WorkJob
		r.waiting[0], r.waiting = waitingJob{}, r.waiting[1:]
		ctx, interrupt := context.WithCancelCause(r.values)
		a := &attempt{r.byName[taken.Service], r.leases.Hold(taken.Ticket, interrupt), interrupt}
		a.service.running++
		r.running[a] = struct{}{}
		job := &Job{
			ID: taken.Ticket.ID, Service: taken.Service, Attempt: taken.Attempt,
			Frames: taken.Frames, Checkpoint: taken.Checkpoint, Reporter: a.lease,
		}
		if len(job.Frames) > 0 {
			job.Body = job.Frames[0]
		}
		go r.runAttempt(ctx, a, job, taken.Meta)
	}
}

func (r *runner) runAttempt(ctx context.Context, a *attempt, job *Job, meta wire.Meta) {
	if !meta.IsZero() {
		job.Meta = meta.Map()
	}
	id, number, began := job.ID, job.Attempt, time.Now()
	leaseholder.Catch(func() ([]byte, error) { return a.service.handler(ctx, job) }, func(reply []byte, err error, stack []byte) {
		outcome := leaseholder.Outcome([][]byte{reply}, err)
		if err != nil {
			log := r.config.Log.With("service", a.service.name, "uuid", id.String(), "attempt", number)
			switch {
			case stack != nil:
				log.Error("the handler panicked", "error", err, "stack", string(stack))
			case outcome.Kind != wire.OutcomeSnooze && leaseholder.CutShortByStop(ctx, r.stopping, err):
				log.Info("handing a job back")
				outcome = leaseholder.HandBack()
			default:
				log.Debug("the handler failed", "outcome", outcome.Kind, "error", err) // the reason may quote the body
			}
		}
		a.interrupt(nil)
		r.endAttempt(a, outcome, began)
	})
}

// endAttempt frees the slot together with queueing the outcome, so that the call
// which carries the outcome takes a job for that slot.
func (r *runner) endAttempt(a *attempt, outcome wire.Outcome, began time.Time) {
	now := time.Now()
	r.mu.Lock()
	defer r.mu.Unlock()
	a.lease.Finish(outcome)
	delete(r.running, a)
	a.service.running--
	// A worker that fails at once must not draw jobs from those that succeed.
	if a.service.ended(now.Sub(began), now); outcome.Kind == wire.OutcomeRetry {
		a.service.credit /= 2
	}
	if r.startWaiting(); len(r.running) == 0 {
		r.idle.Send()
	}
}
