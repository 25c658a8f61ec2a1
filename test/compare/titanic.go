package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/cli/load"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/proc"
	"github.com/titanic/titanic/tsp"
)

const (
	absentServices = 1000
	// settleTime lets a server finish what the set-up left it to do.
	settleTime = time.Second
)

// A deployment starts Titanic with default settings. It returns its broker's
// address, and the process whose memory counts.
type deployment func(context.Context, *rig) (string, *proc.Process, error)

// command gives each process's dashboard, which is on by default, a free port.
func (r *rig) command(args ...string) ([]string, error) {
	address, err := proc.FreeAddress()
	return append(append([]string{r.titanic}, args...), "--http", address), err
}

func (r *rig) data() string { return filepath.Join(r.dir, "data") }

func builtIn(ctx context.Context, r *rig) (string, *proc.Process, error) {
	return r.listen(ctx, func(address string) ([]string, error) {
		return r.command("serve", "--data", r.data(), "--bind", "tcp://"+address)
	})
}

func loneBroker(ctx context.Context, r *rig) (string, *proc.Process, error) {
	return r.listen(ctx, func(address string) ([]string, error) { return r.command("broker", "--bind", "tcp://"+address) })
}

func besideBroker(ctx context.Context, r *rig) (string, *proc.Process, error) {
	return r.join(ctx, 1, "--data", r.data())
}

func onPostgres(servers int) deployment {
	return func(ctx context.Context, r *rig) (string, *proc.Process, error) {
		cluster, err := pgtest.Start(ctx, pgtest.Options{Durable: true, Parent: r.parent})
		if err != nil {
			return "", nil, err
		}
		r.cleanUps = append(r.cleanUps, cluster.Stop)
		return r.join(ctx, servers, "--postgres", cluster.URL())
	}
}

// join starts a broker and servers beside it.
func (r *rig) join(ctx context.Context, servers int, storage ...string) (address string, server *proc.Process, err error) {
	if address, _, err = loneBroker(ctx, r); err != nil {
		return "", nil, err
	}
	var started []*proc.Process
	for range servers {
		argv, err := r.command(append([]string{"serve", "--broker", "tcp://" + address}, storage...)...)
		if err == nil {
			server, err = r.start(argv...)
		}
		if err != nil {
			return "", nil, err
		}
		started = append(started, server)
	}
	err = proc.Sleep(ctx, settleTime)
	for _, p := range started {
		err = errors.Join(err, p.Ended())
	}
	return address, server, err
}

func connect(ctx context.Context, s *load.Session, address string, clients int) error {
	s.Echo = func(ctx context.Context, service string) (func() error, error) {
		return startWorkers(ctx, address, service, workers)
	}
	s.Clients = nil
	for range clients {
		d, err := dialDealer(ctx, address)
		if err != nil {
			return err
		}
		s.Clients = append(s.Clients, d)
	}
	return nil
}

// work is what a session is measured doing.
type work func(*load.Session, context.Context, load.Limit) (load.Result, error)

var (
	submit    work = (*load.Session).Submit
	batch     work = (*load.Session).Batch
	roundTrip work = (*load.Session).RoundTrip
	relay     work = (*load.Session).Relay
)

// open starts the deployment, and connects so many clients of s to it.
func (d deployment) open(ctx context.Context, r *rig, s *load.Session, clients int) (*proc.Process, error) {
	address, server, err := d(ctx, r)
	if err != nil {
		return nil, err
	}
	return server, connect(ctx, s, address, clients)
}

func (d deployment) run(w work, clients, size int) measurement {
	return func(ctx context.Context, r *rig) (figures, error) {
		s := &load.Session{Size: size}
		server, err := d.open(ctx, r, s, clients)
		if err != nil {
			return nil, err
		}
		return withMemory(ctx, server, func() (figures, error) { return speed(w(s, ctx, r.limit())) })
	}
}

// drain runs a whole backlog of so many jobs.
func drain(jobs int) work {
	return func(s *load.Session, ctx context.Context, limit load.Limit) (load.Result, error) {
		if err := s.Fill(ctx, jobs); err != nil {
			return load.Result{}, err
		}
		return drainFirst(jobs)(s, ctx, limit)
	}
}

func drainFirst(jobs int) work {
	return func(s *load.Session, ctx context.Context, _ load.Limit) (load.Result, error) {
		return s.Drain(ctx, jobs)
	}
}

// withBacklog stores jobs, kills the server, and measures the one that follows.
func withBacklog(jobs int, w work) measurement {
	return func(ctx context.Context, r *rig) (figures, error) {
		s := &load.Session{Size: jobSize}
		server, err := deployment(builtIn).open(ctx, r, s, 1)
		if err == nil {
			err = s.Fill(ctx, jobs)
		}
		if err != nil {
			return nil, err
		}
		server.Kill()

		began := time.Now()
		address, server, err := builtIn(ctx, r)
		if err != nil {
			return nil, err
		}
		return withMemory(ctx, server, func() (figures, error) {
			if err := connect(ctx, s, address, manyClients); err != nil {
				return nil, err
			}
			if err := s.Fill(ctx, 1); err != nil {
				return nil, err
			}
			took := time.Since(began)
			f, err := speed(w(s, ctx, r.limit()))
			f[restart] = took.Seconds()
			return f, err
		})
	}
}

// merged has goroutines share one tsp.Client, which batches their submits.
func merged(ctx context.Context, r *rig) (figures, error) {
	address, server, err := builtIn(ctx, r)
	if err != nil {
		return nil, err
	}
	client, err := tsp.Dial("tcp://" + address)
	if err != nil {
		return nil, err
	}
	defer client.Close() //nolint:errcheck // nothing is under way
	body := make([]byte, jobSize)
	submitters := slices.Repeat([]func() error{func() error {
		_, err := client.Submit(ctx, "jobs", body)
		return err
	}}, manyClients)
	return withMemory(ctx, server, func() (figures, error) { return speed(load.Measure(ctx, submitters, 1, r.limit())) })
}

// idle measures a server with a job for each of many services that have no workers.
func (d deployment) idle(ctx context.Context, r *rig) (figures, error) {
	var connected load.Session
	server, err := d.open(ctx, r, &connected, 1)
	if err != nil {
		return nil, err
	}
	for i := range absentServices {
		if err := (&load.Session{Clients: connected.Clients, Size: jobSize}).Fill(ctx, 1); err != nil {
			return nil, fmt.Errorf("service %d: %w", i, err)
		}
	}
	if err := proc.Sleep(ctx, settleTime); err != nil {
		return nil, err
	}
	return withMemory(ctx, server, func() (figures, error) {
		f, length := figures{}, 2*r.length
		before, _ := cpuTime(server)
		err := proc.Sleep(ctx, length)
		if after, known := cpuTime(server); known {
			f[cpu] = 100 * float64(after-before) / float64(length)
		}
		return f, errors.Join(err, server.Ended())
	})
}
