package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/cli/load"
	"github.com/titanic/titanic/tsp"
)

const (
	// jobsPerRequest is the size of the flows and batches that set a measurement up.
	jobsPerRequest = 1000
	absentService  = "absent"
)

var jobBody = strings.Repeat("x", jobSize)

// groupsRow compares plain jobs that are alone with those that share their service.
func groupsRow(s settings, plain *trial) row {
	r := row{name: "groups", trials: []*trial{plain}}
	for _, c := range []struct {
		format string
		jobs   int
		work   func(int) work
	}{
		{"each in one of %s groups", s.backlog / 10, inGroups},
		{"beside %s blocked groups", s.backlog / 10, drainBeside(blockGroups, s.drain)},
		{"beside %s blocked jobs", s.backlog, drainBeside(blockJobs, s.drain)},
	} {
		text := fmt.Sprintf(c.format, humanize.Comma(int64(c.jobs)))
		t := ours(plain.work, "Titanic, "+text, deployment(builtIn).run(c.work(c.jobs), 1, jobSize))
		r.trials = append(r.trials, t)
		r.targets = append(r.targets,
			target{text: "Drain rate, " + text + " / plain", of: t, over: plain, least: 0.8},
			target{text: "Memory, " + text + " (MB)", figure: memory, of: t, most: 100})
	}
	return r
}

// flowsRow measures each shape at two sizes. The rates are equal if its time is in proportion.
func flowsRow(s settings) row {
	r := row{name: "flows"}
	for _, c := range []struct {
		name  string
		jobs  int
		shape shape
	}{{"Fan-in", s.backlog / 100, fanIn}, {"Fan-out", s.backlog / 10, fanOut}, {"A chain that fails", s.backlog / 10, failingChain}} {
		of := func(jobs int) *trial {
			jobs = max(jobs, 1)
			return ours(c.name, "Titanic, "+humanize.Comma(int64(jobs))+" jobs", c.shape.measure(jobs))
		}
		small, large := of(c.jobs/10), of(c.jobs)
		r.trials = append(r.trials, small, large)
		r.targets = append(r.targets,
			target{text: c.name + ": rate, large / small", of: large, over: small, least: 0.7},
			target{text: c.name + ": time, large (s)", figure: took, of: large},
			target{text: c.name + ": another service's worst latency, large (ms)", figure: worst, of: large, most: 250})
	}
	return r
}

type flowOptions struct {
	After   []string `json:"after,omitempty"`
	Inputs  bool     `json:"inputs,omitempty"`
	Group   string   `json:"group,omitempty"`
	Ordered bool     `json:"ordered,omitempty"`
	Delay   string   `json:"delay,omitempty"`
}

// submitAll stores jobs that have the same options, and returns their UUIDs.
func submitAll(ctx context.Context, c load.Caller, service string, jobs int, options flowOptions) (ids []string, err error) {
	encoded, err := json.Marshal(options)
	for ; jobs > 0 && err == nil; jobs -= jobsPerRequest {
		frames := append([][]byte{encoded, []byte(service)}, slices.Repeat([][]byte{[]byte(jobBody)}, min(jobs, jobsPerRequest))...)
		ids, err = appendIDs(ctx, ids, c, tsp.ServiceBatch, frames...)
	}
	return ids, err
}

// submitEach stores jobs with options of their own. previous is what after calls the job before.
func submitEach(ctx context.Context, c load.Caller, service string, jobs int, options func(i int, previous string) flowOptions) (ids []string, err error) {
	type flowJob struct {
		Name    string      `json:"name"`
		Service string      `json:"service"`
		Frames  []string    `json:"frames"`
		Options flowOptions `json:"options"`
	}
	for previous := ""; len(ids) < jobs; previous = ids[len(ids)-1] {
		var flow []flowJob
		for i := len(ids); i < min(jobs, len(ids)+jobsPerRequest); i++ {
			flow = append(flow, flowJob{fmt.Sprint("j", i), service, []string{jobBody}, options(i, previous)})
			previous = flow[len(flow)-1].Name
		}
		encoded, err := json.Marshal(map[string][]flowJob{"jobs": flow})
		if err == nil {
			ids, err = appendIDs(ctx, ids, c, tsp.ServiceFlow, encoded)
		}
		if err != nil {
			return nil, err
		}
	}
	return ids, nil
}

func appendIDs(ctx context.Context, ids []string, c load.Caller, service string, frames ...[]byte) ([]string, error) {
	answer, err := load.Ask(ctx, c, service, frames...)
	for _, id := range answer {
		ids = append(ids, string(id))
	}
	return ids, err
}

// awaitEnd returns titanic.wait's answer for a job that has ended.
func awaitEnd(ctx context.Context, c load.Caller, id string) ([][]byte, error) {
	for {
		answer, err := c.Call(ctx, tsp.ServiceWait, []byte(id), []byte("1000"))
		if err != nil || len(answer) != 1 || string(answer[0]) != tsp.StatusPending {
			return answer, err
		}
	}
}

// awaitDone waits for a hundred of the jobs and the last, which must each echo so many frames.
func awaitDone(ctx context.Context, c load.Caller, frames int, ids ...string) error {
	for i := len(ids) - 1; i >= 0; i -= 1 + len(ids)/100 {
		answer, err := awaitEnd(ctx, c, ids[i])
		if err != nil {
			return err
		}
		if len(answer) != 1+frames || string(answer[0]) != tsp.StatusOK {
			return fmt.Errorf("job %s ended with %d frames, which start %.100q", ids[i], len(answer), answer[:min(3, len(answer))])
		}
	}
	return nil
}

// timeWithWorkers measures from the start of a service's workers until await returns.
func timeWithWorkers(ctx context.Context, s *load.Session, service string, jobs int, await func() error) (load.Result, error) {
	began := time.Now()
	stop, err := s.Echo(ctx, service)
	if err != nil {
		return load.Result{}, err
	}
	err = await()
	return load.Result{Jobs: int64(jobs), Took: time.Since(began)}, errors.Join(err, stop())
}

func groupName(i int) string { return fmt.Sprintf("tenant-%07d", i) }

// inGroups runs one job in each of many groups.
func inGroups(groups int) work {
	return func(s *load.Session, ctx context.Context, _ load.Limit) (load.Result, error) {
		ids, err := submitEach(ctx, s.Clients[0], s.Service(), groups, func(i int, _ string) flowOptions { return flowOptions{Group: groupName(i)} })
		if err != nil {
			return load.Result{}, err
		}
		return timeWithWorkers(ctx, s, s.Service(), groups, func() error { return awaitDone(ctx, s.Clients[0], 1, ids...) })
	}
}

// drainBeside drains plain jobs, after block has given their service others that cannot run.
func drainBeside(block func(context.Context, *load.Session, int) error, plain int) func(int) work {
	return func(blocked int) work {
		return func(s *load.Session, ctx context.Context, limit load.Limit) (load.Result, error) {
			if err := block(ctx, s, blocked); err != nil {
				return load.Result{}, err
			}
			return drain(plain)(s, ctx, limit)
		}
	}
}

// blockGroups makes ordered groups of a delayed job and one that waits for it.
func blockGroups(ctx context.Context, s *load.Session, groups int) error {
	_, err := submitEach(ctx, s.Clients[0], s.Service(), 2*groups, func(i int, _ string) flowOptions {
		return flowOptions{Group: groupName(i / 2), Ordered: true, Delay: []string{"24h", ""}[i%2]}
	})
	return err
}

// blockJobs makes jobs that wait for one which has no worker.
func blockJobs(ctx context.Context, s *load.Session, jobs int) error {
	parent, err := submitAll(ctx, s.Clients[0], absentService, 1, flowOptions{})
	if err == nil {
		_, err = submitAll(ctx, s.Clients[0], s.Service(), jobs, flowOptions{After: parent})
	}
	return err
}

// A shape stores jobs that depend on each other, and times them from the moment that they can move.
type shape func(ctx context.Context, s *load.Session, jobs int) (load.Result, error)

// measure also runs one job after another of a second service, and reports the slowest.
func (sh shape) measure(jobs int) measurement {
	return func(ctx context.Context, r *rig) (figures, error) {
		s := &load.Session{}
		server, err := deployment(builtIn).open(ctx, r, s, 2)
		if err != nil {
			return nil, err
		}
		return withMemory(ctx, server, func() (figures, error) {
			var finished atomic.Bool
			var slowest time.Duration
			var other errgroup.Group
			other.Go(func() (err error) {
				slowest, err = slowestRoundTrip(ctx, s, s.Clients[1], finished.Load)
				return err
			})
			result, err := sh(ctx, s, jobs)
			finished.Store(true)
			err = errors.Join(err, other.Wait())
			return figures{rate: result.Rate(), took: result.Took.Seconds(), worst: slowest.Seconds() * 1000}, err
		})
	}
}

func slowestRoundTrip(ctx context.Context, s *load.Session, c load.Caller, finished func() bool) (slowest time.Duration, err error) {
	const service = "other"
	_, err = timeWithWorkers(ctx, s, service, 0, func() error {
		for more := true; more; more = !finished() {
			began := time.Now()
			ids, err := submitAll(ctx, c, service, 1, flowOptions{})
			if err = errors.Join(err, awaitDone(ctx, c, 1, ids...)); err != nil {
				return err
			}
			slowest = max(slowest, time.Since(began))
		}
		return nil
	})
	return slowest, err
}

// fanIn runs jobs, and then one that gets all their replies.
func fanIn(ctx context.Context, s *load.Session, jobs int) (load.Result, error) {
	c := s.Clients[0]
	parents, err := submitAll(ctx, c, s.Service(), jobs, flowOptions{})
	if err != nil {
		return load.Result{}, err
	}
	child, err := submitAll(ctx, c, s.Service(), 1, flowOptions{After: parents, Inputs: true})
	if err != nil {
		return load.Result{}, err
	}
	return timeWithWorkers(ctx, s, s.Service(), jobs, func() error { return awaitDone(ctx, c, 1+jobs, child...) })
}

// fanOut runs one job, and then those that waited for it.
func fanOut(ctx context.Context, s *load.Session, jobs int) (load.Result, error) {
	c := s.Clients[0]
	parent, err := submitAll(ctx, c, s.Service(), 1, flowOptions{})
	if err != nil {
		return load.Result{}, err
	}
	children, err := submitAll(ctx, c, s.Service(), jobs, flowOptions{After: parent})
	if err != nil {
		return load.Result{}, err
	}
	return timeWithWorkers(ctx, s, s.Service(), jobs, func() error { return awaitDone(ctx, c, 1, children...) })
}

// failingChain cancels the first of jobs that each wait for the one before.
func failingChain(ctx context.Context, s *load.Session, jobs int) (load.Result, error) {
	c := s.Clients[0]
	ids, err := submitEach(ctx, c, s.Service(), jobs, func(_ int, previous string) flowOptions {
		return flowOptions{After: strings.Fields(previous)}
	})
	if err != nil {
		return load.Result{}, err
	}
	began := time.Now()
	if _, err := load.Ask(ctx, c, tsp.ServiceCancel, []byte(ids[0])); err != nil {
		return load.Result{}, err
	}
	answer, err := awaitEnd(ctx, c, ids[jobs-1])
	if err == nil && (len(answer) != 3 || string(answer[1]) != string(tsp.CodeFailed)) {
		err = fmt.Errorf("the chain's last job ended with %.100q", answer)
	}
	return load.Result{Jobs: int64(jobs), Took: time.Since(began)}, err
}
