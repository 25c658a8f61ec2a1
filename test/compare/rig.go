package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/cli/load"
	"github.com/titanic/titanic/internal/testing/proc"
)

// A figure is one thing that is measured.
type figure int

const (
	rate    figure = iota // jobs a second
	p50                   // milliseconds
	p99                   // milliseconds
	memory                // peak anonymous megabytes
	restart               // seconds from a start after SIGKILL to the first answer
	cpu                   // percent of a core
	took                  // seconds
	worst                 // milliseconds of another service's slowest job
)

type figures map[figure]float64

// A measurement starts its own servers, on empty data.
type measurement func(context.Context, *rig) (figures, error)

func speed(result load.Result, err error) (figures, error) {
	f := figures{rate: result.Rate()}
	if result.P99 > 0 {
		f[p50], f[p99] = result.P50.Seconds()*1000, result.P99.Seconds()*1000
	}
	return f, err
}

// A rig holds one measurement's directory and processes.
type rig struct {
	settings
	dir      string
	cleanUps []func() error
}

func (s settings) measure(ctx context.Context, m measurement) (f figures, err error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Minute+2*s.length)
	defer cancel()
	r := &rig{settings: s}
	if r.dir, err = os.MkdirTemp(s.parent, "titanic-bench-"); err != nil {
		return nil, err
	}
	defer func() {
		for _, cleanUp := range slices.Backward(r.cleanUps) {
			err = errors.Join(err, cleanUp())
		}
		err = errors.Join(err, os.RemoveAll(r.dir))
	}()
	return m(ctx, r)
}

func (r *rig) limit() load.Limit { return load.Limit{Time: r.length} }

func (r *rig) start(argv ...string) (*proc.Process, error) {
	process, err := proc.Start(filepath.Join(r.dir, fmt.Sprintf("%d.log", len(r.cleanUps))), argv...)
	if err == nil {
		r.cleanUps = append(r.cleanUps, func() error {
			process.Kill()
			return nil
		})
	}
	return process, err
}

// listen starts a server on a free address, and waits until it accepts connections.
func (r *rig) listen(ctx context.Context, command func(address string) ([]string, error)) (string, *proc.Process, error) {
	address, err := proc.FreeAddress()
	if err != nil {
		return "", nil, err
	}
	argv, err := command(address)
	if err != nil {
		return "", nil, err
	}
	process, err := r.start(argv...)
	if err != nil {
		return "", nil, err
	}
	return address, process, process.Await(ctx, func() error {
		c, err := dial(ctx, address)
		if err != nil {
			return err
		}
		return c.close()
	})
}

// procField returns the words after label in one of Linux's files on a process.
func procField(p *proc.Process, file, label string) []string {
	data, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", p.PID(), file)) // other systems go without the figure
	_, after, _ := strings.Cut(string(data), label)
	return strings.Fields(after)
}

// withMemory adds the most anonymous memory that p has while measure runs.
func withMemory(ctx context.Context, p *proc.Process, measure func() (figures, error)) (figures, error) {
	ctx, cancel := context.WithCancel(ctx)
	var sampler sync.WaitGroup
	var peak int
	sampler.Go(func() {
		for more := true; more; {
			more = proc.Sleep(ctx, 50*time.Millisecond) == nil
			if words := procField(p, "status", "RssAnon:"); len(words) > 0 {
				kib, _ := strconv.Atoi(words[0])
				peak = max(peak, kib)
			}
		}
	})
	f, err := measure()
	cancel()
	sampler.Wait()
	if err == nil && peak > 0 {
		f[memory] = float64(peak) * 1024 / 1e6
	}
	return f, err
}

// cpuTime is the time that p has run, in user and kernel mode.
func cpuTime(p *proc.Process) (time.Duration, bool) {
	const utime, stime, tick = 11, 12, 10 * time.Millisecond
	words := procField(p, "stat", ") ")
	if len(words) <= stime {
		return 0, false
	}
	user, _ := strconv.Atoi(words[utime])
	kernel, _ := strconv.Atoi(words[stime])
	return time.Duration(user+kernel) * tick, true
}
