// Compare runs Titanic, Redis, beanstalkd and NATS JetStream in turn on loopback,
// all syncing before they acknowledge, and prints Markdown tables of medians.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

type settings struct {
	titanic, nats  string // programs
	parent         string // of the servers' data
	rounds         int
	length         time.Duration
	drain, backlog int // jobs
}

func main() {
	if err := compare(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func compare() error {
	var s settings
	flag.StringVar(&s.titanic, "titanic", "bin/titanic", "Titanic's program")
	flag.StringVar(&s.nats, "nats", "nats-server", "NATS's program")
	// /tmp is often in memory, where a sync costs nothing.
	flag.StringVar(&s.parent, "dir", "/var/tmp", "a directory on the disk to measure")
	flag.IntVar(&s.rounds, "rounds", 3, "how often to measure each")
	flag.DurationVar(&s.length, "for", 3*time.Second, "length of one measurement")
	flag.IntVar(&s.drain, "drain", 50_000, "jobs in one drain; a fifth as many on PostgreSQL")
	flag.IntVar(&s.backlog, "backlog", 1_000_000, "jobs in the large backlog; the small one, and the rows groups and flows, have fractions of it")
	names := flag.String("rows", strings.Join(rowNames(plan(s)), ","), "what to measure")
	chartPath := flag.String("chart", "bin/bench.svg", "where to write the chart")
	flag.Parse()
	if s.rounds < 1 || s.length <= 0 || s.drain < 1 || s.backlog < 10 || flag.NArg() > 0 {
		return errors.New("give only flags, with values above zero and a backlog of at least 10; see -help")
	}
	trials, targets, err := choose(plan(s), strings.Split(*names, ","))
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := s.run(ctx, trials, os.Stderr); err != nil {
		return err
	}
	fmt.Printf("\nRounds: %d, each of %v, with %d-byte jobs; figures are medians. %s.\n\n", s.rounds, s.length, jobSize, machine())
	writeTables(os.Stdout, trials, targets)
	fmt.Fprintln(os.Stderr, "\nWriting the chart to", *chartPath)
	return os.WriteFile(*chartPath, chart(trials), 0o644)
}

// run measures all trials in each round, and turns their order round each
// time, so that a drift in the machine's speed favours none.
func (s settings) run(ctx context.Context, trials []*trial, progress io.Writer) error {
	order := slices.Clone(trials)
	for round := range s.rounds {
		for _, t := range order {
			f, err := s.measure(ctx, t.measure)
			if err != nil {
				return fmt.Errorf("%s, %s: %w", t.work, t.server, errors.Join(context.Cause(ctx), err))
			}
			t.rounds = append(t.rounds, f)
			fmt.Fprintf(progress, "round %d of %d: %s: %s", round+1, s.rounds, t.work, t.server)
			if value, ok := f[rate]; ok {
				fmt.Fprintf(progress, ": %s/s", number(value))
			}
			fmt.Fprintln(progress)
		}
		slices.Reverse(order)
	}
	return nil
}
