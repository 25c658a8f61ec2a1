package dispatcher

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/leases"
	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/link"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/transport/wake"
	"github.com/titanic/titanic/store"
)

const (
	// claimers is how many services' claims may be under way at once.
	claimers = 4
	// maxProgressed bounds the reports by the feed that wait for the loop.
	maxProgressed = 10_000
	// On stopping, workers get this long to reply, and then the store this long
	// to take what is left.
	replyGrace  = 1500 * time.Millisecond
	settleGrace = 1500 * time.Millisecond
)

// Config is a dispatcher's settings. The zero value is usable.
type Config struct {
	Defaults Policy
	Services map[string]Policy // by name; zero fields come from Defaults
	// MaxReplySize fails a job whose reply has more bytes. The default is 64 MiB.
	MaxReplySize int64
	// OnAttempt is called for each attempt that ends. It runs on the loop.
	OnAttempt func(Attempt)
	// OnProgress is given what workers report with their renewals. It runs on the loop.
	OnProgress func(id uuid.UUID, text string)
	Log        *slog.Logger
}

// Result is how an attempt ended.
type Result string

// The results.
const (
	Succeeded Result = "succeeded"
	Retried   Result = "retry"  // the worker asked for another attempt
	Failed    Result = "failed" // the worker failed the job, or its reply was too large
	TimedOut  Result = "timeout"
	Lost      Result = "lost" // the worker went away, or its lease ran out
	TimeLimit Result = "time-limit"
	Snoozed   Result = "snoozed" // the worker put the job off; no attempt is spent
	Cancelled Result = "cancelled"
)

// Attempt reports the end of an attempt. One that timed out is reported again
// if its answer still comes.
type Attempt struct {
	Job    *store.Job // as claimed; not to be changed
	Result Result
	Final  bool // the job gets no further attempt
	Reason string
	Took   time.Duration
}

// Dispatcher runs one store's jobs.
type Dispatcher struct {
	loop   *socket.Loop
	store  storage.Store
	leases *leases.Front
	config Config
	start  time.Time

	// These belong to the loop.
	machine       *machine
	timers        map[string]*socket.Timer
	claimQueue    []claimCall // at most one for each service
	claimsOut     int
	stepDue       bool
	step          func()
	onFinished    func()
	storeErrorLog socket.Throttle
	failureLog    socket.Throttle

	mu sync.Mutex
	// announced holds the services that the machine has been told are ready
	// since their last claim began. Telling it again would only wake the loop.
	announced  map[string]bool
	progressed map[uuid.UUID]bool       // for the loop to pick up
	staleRates map[string]time.Duration // for forgetRates

	// The loop never has more calls under way than these buffer, so it never blocks.
	claims                chan claimCall
	settles               chan []store.Outcome
	renewals              chan []storage.Renewal
	rescan                wake.Signal
	jobsEnded, ratesStale wake.Signal
}

// New makes a dispatcher for one of Titanic's own stores.
// Attach its brokers before Run, and before the loop runs.
func New(loop *socket.Loop, s store.Store, config Config) *Dispatcher {
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	config.MaxReplySize = cmp.Or(config.MaxReplySize, 64<<20)
	d := &Dispatcher{
		loop: loop, store: s.(storage.Store), config: config, start: time.Now(),
		timers: map[string]*socket.Timer{}, announced: map[string]bool{},
		claims: make(chan claimCall, claimers), settles: make(chan []store.Outcome, 1),
		renewals: make(chan []storage.Renewal, 1), rescan: wake.New(),
		jobsEnded: wake.New(), ratesStale: wake.New(), staleRates: map[string]time.Duration{},
	}
	d.machine = newMachine((*loopEnv)(d), config, rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64())))
	d.leases = leases.NewFront(d.machine.exchange, d.post, loop.Stopped())
	d.step = func() {
		d.stepDue = false
		d.machine.step()
		if d.onFinished != nil && d.machine.finished() {
			d.onFinished()
		}
	}
	return d
}

// Attach adds a broker. open is given the receiver of its link's events.
func (d *Dispatcher) Attach(open func(link.Events) link.Link) {
	d.machine.links = append(d.machine.links, open(linkEvents{d, len(d.machine.links)}))
}

// SetPolicies replaces Config.Services, and gives others to each service that is not
// named, also to those that have work. Call it on the loop, or before that runs.
func (d *Dispatcher) SetPolicies(named map[string]Policy, others Policy) {
	d.machine.setPolicies(named, others)
	d.stepSoon()
}

// Leases returns the way in for workers that take leases.
func (d *Dispatcher) Leases() *leases.Front { return d.leases }

// Presence sums up what the brokers tell of the workers of each service that
// has had work lately. Call it on the loop.
func (d *Dispatcher) Presence() map[string]link.Presence {
	all := map[string]link.Presence{}
	for name, s := range d.machine.services {
		for _, t := range s.brokers() {
			if sum, some := all[name]; t.presenceKnown && some {
				all[name] = link.Presence{Certainty: min(sum.Certainty, t.presence.Certainty), Workers: sum.Workers + t.presence.Workers}
			} else if t.presenceKnown {
				all[name] = t.presence
			}
		}
	}
	return all
}

// Describe adds to state the workers at the brokers and in the exchange, and the
// overdue attempts. Call it on the loop.
func (d *Dispatcher) Describe(state *live.State) {
	maps.Copy(state.Workers, d.Presence())
	for name, count := range d.machine.exchange.Counts() {
		sum := state.WorkersOf(name)
		if sum.Workers += count; sum.Certainty < link.Counted {
			sum = link.Presence{Certainty: link.StandardMMI, Workers: 1}
		}
		state.Workers[name] = sum
	}
	d.machine.describeLimits(state)
	d.machine.describeLeased(state)
	state.Overdue = map[string]int{}
	for name, s := range d.machine.services {
		s.overdue(d.machine.env.now(), func(*attempt) { state.Overdue[name]++ })
	}
}

// Workers lists, by name, the workers of the exchange and those that hold jobs.
// Call it on the loop.
func (d *Dispatcher) Workers() []live.Worker { return d.machine.workers() }

// Progressed restarts the timeout of a job whose worker has reported by the feed.
func (d *Dispatcher) Progressed(id uuid.UUID) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.progressed == nil {
		d.progressed = map[uuid.UUID]bool{}
		d.loop.Post(d.restartClocks)
	}
	if len(d.progressed) < maxProgressed {
		d.progressed[id] = true
	}
}

func (d *Dispatcher) restartClocks() {
	d.mu.Lock()
	ids := d.progressed
	d.progressed = nil
	d.mu.Unlock()
	for id := range ids {
		d.machine.progressed(id)
	}
}

// MakeWay says that a job of this priority has just been stored, so that jobs
// of lower priority that no worker has yet go back behind it. Call it on the loop.
func (d *Dispatcher) MakeWay(service string, priority int) {
	if d.machine.makeWay(service, priority) {
		d.stepSoon()
	}
}

// MakeWayForGroup says that a job of this group has just been stored, so that other
// groups' jobs that no worker has yet do not keep it from its turn. Call it on the loop.
func (d *Dispatcher) MakeWayForGroup(service, group string) {
	if d.machine.makeWayForGroup(service, group) {
		d.stepSoon()
	}
}

// Run dispatches until ctx ends. It then waits briefly for the replies under
// way and stores them, for which the loop must still be running.
func (d *Dispatcher) Run(ctx context.Context) {
	working, stopWork := context.WithCancel(context.WithoutCancel(ctx))
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stopWork()

	defer d.store.Listen(store.Listener{
		Ready: d.onReady,
		Ended: func(ids []uuid.UUID) {
			ids = slices.Clone(ids)
			d.post(func() { d.machine.ended(ids) })
			d.jobsEnded.Send()
		},
		Cancelled: func(ids []uuid.UUID) {
			ids = slices.Clone(ids)
			d.post(func() { d.machine.cancelled(ids) })
		},
		Missed: d.rescan.Send,
	})()
	d.rescan.Send()
	workers.Go(func() { d.runScans(working) })
	workers.Go(func() { serve(working, d.ratesStale, func(struct{}) { d.forgetRates(working) }) })
	workers.Go(func() { serve(working, d.settles, func(o []store.Outcome) { d.settle(working, o) }) })
	workers.Go(func() { serve(working, d.renewals, func(r []storage.Renewal) { d.renew(working, r) }) })
	for range claimers {
		workers.Go(func() { serve(working, d.claims, func(o claimCall) { d.claim(working, o) }) })
	}

	<-ctx.Done()
	d.stopWithin(d.machine.stop, replyGrace)
	if !d.stopWithin(d.machine.quit, settleGrace) {
		d.config.Log.Warn("stopping with outcomes that could not be stored; their jobs will run again")
	}
}

func serve[T any](ctx context.Context, orders <-chan T, do func(T)) {
	for {
		select {
		case order := <-orders:
			do(order)
		case <-ctx.Done():
			return
		}
	}
}

// stopWithin calls begin, and reports whether the machine then holds no claims within grace.
func (d *Dispatcher) stopWithin(begin func(), grace time.Duration) bool {
	finished := make(chan struct{})
	d.post(func() {
		begin()
		d.onFinished = sync.OnceFunc(func() { close(finished) })
	})
	select {
	case <-finished:
		return true
	case <-d.loop.Stopped():
	case <-time.After(grace):
	}
	return false
}

func (d *Dispatcher) onReady(service string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if !d.announced[service] {
		d.announced[service] = true
		d.post(func() { d.machine.ready(service) })
	}
}

// post hands the machine an event from another goroutine.
func (d *Dispatcher) post(event func()) {
	d.loop.Post(func() {
		event()
		d.stepSoon()
	})
}

// stepSoon schedules one step, after all the events that are already waiting.
func (d *Dispatcher) stepSoon() {
	if !d.stepDue {
		d.stepDue = true
		d.loop.Post(d.step)
	}
}
