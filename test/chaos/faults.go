package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"syscall"
	"time"

	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
)

const (
	// progressJobs is how many more jobs show that service has resumed.
	progressJobs = 100
	// failoverTimeout is how long a failover may take before the broker is brought back.
	failoverTimeout = 12 * time.Second
)

// injector is the only one to touch the cluster's processes while it runs.
type injector struct {
	plan
	cluster  *cluster
	load     *load
	random   *rand.Rand
	faultLog io.Writer
	counts   *faultCounts
}

type faultCounts struct {
	kills, freezes int
	failovers      int // kills after which the other broker of the pair served
}

func (t faultCounts) faults() int { return t.kills + t.freezes }

// inject causes the planned number of faults. A Binary Star pair gets more if
// it has not failed over by then.
func (in *injector) inject(ctx context.Context) error {
	if err := in.awaitProgress(ctx); err != nil {
		return err
	}
	for in.counts.faults() < in.faults || in.cluster.star && in.counts.failovers == 0 {
		if in.counts.faults() > in.faults+5 {
			return violation{resumes, "the pair never failed over"}
		}
		if err := errors.Join(proc.Sleep(ctx, in.upTo(300*time.Millisecond)), in.cluster.crashed()); err != nil {
			return err
		}
		if err := in.injectOne(ctx); err != nil {
			return err
		}
		// Some faults come during the recovery from the last.
		if in.random.IntN(4) > 0 {
			if err := in.awaitProgress(ctx); err != nil {
				return err
			}
		}
	}
	return in.awaitProgress(ctx)
}

func (in *injector) injectOne(ctx context.Context) error {
	roll := in.random.IntN(20)
	if in.cluster.star && (roll < 4 || in.counts.faults() >= in.faults) {
		return in.failOver(ctx)
	}
	if in.cluster.postgres != nil && roll < 2 {
		return in.injectDatabaseFault(ctx, roll == 0, in.upTo(2*jobTimeout))
	}
	// Roles take turns, so that even a short run hits each.
	var targets []*node
	for turn := in.counts.faults(); len(targets) == 0; turn++ {
		targets = in.cluster.withRole([]role{server, worker, server, broker}[turn%4])
	}
	target := targets[in.random.IntN(len(targets))]
	if roll >= 13 {
		return in.freeze(ctx, target, in.upTo(2*jobTimeout))
	}
	down := in.upTo(2 * heartbeat)
	return in.kill(func() error { return proc.Sleep(ctx, down) }, target)
}

func (in *injector) upTo(d time.Duration) time.Duration {
	return time.Duration(in.random.Int64N(int64(d)))
}

func (in *injector) logFault(what, whom string) {
	fmt.Fprintln(in.faultLog, time.Now().Format(time.RFC3339Nano), what, whom, "after", in.load.acknowledged.Load(), "jobs")
}

func (in *injector) freeze(ctx context.Context, n *node, d time.Duration) error {
	in.counts.freezes++
	in.logFault("SIGSTOP", n.name)
	n.process.Signal(syscall.SIGSTOP)
	defer in.logFault("SIGCONT", n.name)
	defer n.process.Signal(syscall.SIGCONT)
	return proc.Sleep(ctx, d)
}

func (in *injector) injectDatabaseFault(ctx context.Context, kill bool, d time.Duration) error {
	database := in.cluster.postgres
	defer in.logFault("back", "PostgreSQL")
	if kill {
		in.counts.kills++
		in.logFault("SIGKILL", "PostgreSQL")
		return errors.Join(database.Kill(), proc.Sleep(ctx, d), database.Restart(ctx))
	}
	in.counts.freezes++
	in.logFault("SIGSTOP", "PostgreSQL")
	return errors.Join(database.Freeze(), proc.Sleep(ctx, d), database.Thaw())
}

// kill keeps nodes down until whileDown returns.
func (in *injector) kill(whileDown func() error, nodes ...*node) error {
	for _, n := range nodes {
		in.counts.kills++
		in.logFault("SIGKILL", n.name)
		n.process.Kill()
	}
	err := whileDown()
	for _, n := range nodes {
		if n.role == server && in.tamper != nil {
			err = errors.Join(err, in.tamper(in.cluster.data()))
		}
		in.logFault("start", n.name)
		err = errors.Join(err, n.start())
	}
	return err
}

// failOver keeps the active broker down until the other serves. That one may
// rightly refuse to, if it has not heard from its peer since its own restart.
func (in *injector) failOver(ctx context.Context) error {
	if err := in.awaitProgress(ctx); err != nil {
		return err
	}
	brokers := in.cluster.withRole(broker)
	active := max(0, slices.IndexFunc(brokers, func(n *node) bool { return isActive(ctx, n) }))
	return in.kill(func() error {
		for deadline := time.Now().Add(failoverTimeout); time.Now().Before(deadline); {
			if isActive(ctx, brokers[1-active]) {
				in.counts.failovers++
				return in.awaitJobs(ctx, brokers[1-active].process.Ended)
			}
			if err := proc.Sleep(ctx, retryPause); err != nil {
				return err
			}
		}
		return nil
	}, brokers[active])
}

func isActive(ctx context.Context, n *node) bool {
	client, err := mdpclient.New(mdpclient.Config{Brokers: []string{n.endpoint}, Attempts: 1})
	if err != nil {
		return false
	}
	defer client.Close() //nolint:errcheck // nothing is under way
	answer, err := client.Call(ctx, mdp.MMIBroker, nil)
	return err == nil && len(answer) == 2 && string(answer[1]) == mdp.BrokerActive
}

func (in *injector) awaitProgress(ctx context.Context) error {
	return in.awaitJobs(ctx, in.cluster.crashed)
}

// awaitJobs waits for the clients to get more jobs acknowledged.
func (in *injector) awaitJobs(ctx context.Context, crashed func() error) error {
	goal, deadline := in.load.acknowledged.Load()+progressJobs, time.Now().Add(in.stallTimeout)
	for in.load.acknowledged.Load() < goal {
		if time.Now().After(deadline) {
			return violation{resumes, fmt.Sprintf("under %d jobs were acknowledged in %v", progressJobs, in.stallTimeout)}
		}
		if err := errors.Join(proc.Sleep(ctx, 10*time.Millisecond), crashed()); err != nil {
			return err
		}
	}
	return nil
}
