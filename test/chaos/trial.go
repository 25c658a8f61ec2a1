package main

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"
)

// plan describes one trial. The seed fixes the faults and the clients'
// choices, but not how the processes interleave.
type plan struct {
	titanic  string
	dir      string // for data and logs
	topology topology
	workload workload
	seed     uint64
	clients  int
	jobs     int // at least
	faults   int // at least
	// stallTimeout is how long there may be no progress. auditTimeout, if set,
	// replaces it while the last jobs finish.
	stallTimeout, auditTimeout time.Duration
	// tamper, if set, gets the data directory whenever a server is down.
	tamper func(dir string) error
}

type result struct {
	faultCounts
	jobs, runs int
	liveRuns   map[string]int // under a lease, by the way that the job came
	took       time.Duration
	violations []violation
}

// trial's error means that it could not be carried out.
func trial(ctx context.Context, p plan) (r result, err error) {
	began := time.Now()
	faultLog, err := os.Create(filepath.Join(p.dir, "faults.log"))
	if err != nil {
		return r, err
	}
	defer func() { err = errors.Join(err, faultLog.Close()) }()

	c := &cluster{titanic: p.titanic, dir: p.dir}
	defer func() { err = errors.Join(err, c.stop()) }()
	if err := c.start(ctx, p.topology, p.workload); err != nil {
		return r, err
	}
	client, err := newClient(c.brokers)
	if err != nil {
		return r, err
	}
	defer func() { err = errors.Join(err, client.Close()) }()

	l := &load{client: client, workload: p.workload}
	in := &injector{plan: p, cluster: c, load: l, random: rand.New(rand.NewPCG(p.seed, 0)), faultLog: faultLog, counts: &r.faultCounts}
	err = in.underLoad(ctx)
	if err == nil {
		err = in.finalAudit(ctx)
	}
	stopped, early := errors.AsType[violation](err)
	if err != nil && !early {
		return r, err
	}

	runs, err := readRuns(p.dir)
	r.jobs, r.runs, r.took = int(l.acknowledged.Load()), len(runs), time.Since(began)
	r.liveRuns = map[string]int{}
	for _, run := range runs {
		if run.liveUntil > run.started {
			r.liveRuns[run.via]++
		}
	}
	if early {
		r.violations = append(r.violations, stopped)
	}
	r.violations = append(r.violations, check(l.jobs, runs)...)
	return r, err
}

// underLoad runs the clients until there have been enough faults and jobs.
func (in *injector) underLoad(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var enough atomic.Bool
	var clients sync.WaitGroup
	for n := range in.clients {
		clients.Go(func() { in.load.drive(ctx, rand.New(rand.NewPCG(in.seed, uint64(1+n))), enough.Load) })
	}
	err := in.inject(ctx)
	for err == nil && in.load.acknowledged.Load() < int64(in.jobs) {
		err = in.awaitProgress(ctx)
	}
	enough.Store(true)
	if err != nil {
		cancel()
	}
	defer time.AfterFunc(in.stallTimeout, cancel).Stop()
	clients.Wait()
	return err
}

// finalAudit lets all jobs finish, kills every server, and asks about all jobs
// again, so that the last answers come from the disk.
func (in *injector) finalAudit(ctx context.Context) error {
	audit := func() error {
		err := in.load.audit(ctx, in.clients, cmp.Or(in.auditTimeout, in.stallTimeout))
		if err != nil && ctx.Err() == nil {
			err = violation{allFinish, err.Error()}
		}
		return errors.Join(in.cluster.crashed(), err)
	}
	if err := audit(); err != nil {
		return err
	}
	if err := in.kill(ctx.Err, in.cluster.withRole(server)...); err != nil {
		return err
	}
	return audit()
}
