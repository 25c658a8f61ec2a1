// Chaos kills and freezes real Titanic servers, brokers and workers under load,
// and checks Titanic's promises against what clients and workers saw.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
)

const shownOfEach = 3

func main() {
	workIfAsked()
	if err := chaos(); err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
}

func chaos() error {
	var p plan
	flag.StringVar(&p.titanic, "titanic", "bin/titanic", "the program to test")
	flag.Uint64Var(&p.seed, "seed", uint64(rand.Uint32()), "seed of the faults and the jobs")
	flag.IntVar(&p.faults, "faults", 50, "least number of faults in each topology")
	flag.IntVar(&p.jobs, "jobs", 25000, "least number of jobs in each topology")
	flag.IntVar(&p.clients, "clients", 32, "number of clients")
	flag.DurationVar(&p.stallTimeout, "patience", 90*time.Second, "longest time with no progress")
	names := flag.String("topologies", "built-in,outside,postgres,star", "which to run")
	flag.Parse()
	if p.clients < 1 || flag.NArg() > 0 {
		return errors.New("give at least one client, and only flags; see -help")
	}
	var chosen []topology
	for name := range strings.SplitSeq(*names, ",") {
		i := slices.IndexFunc(topologies, func(t topology) bool { return t.name == name })
		if i < 0 {
			return fmt.Errorf("unknown topology %q; see -help", name)
		}
		chosen = append(chosen, topologies[i])
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	fmt.Printf("Seed %d\n\n", p.seed)
	fmt.Println("| Topology | Jobs | Runs | SIGKILL | SIGSTOP | Failovers | Time | Violations |")
	fmt.Println("|---|--:|--:|--:|--:|--:|--:|--:|")
	var total result
	var reports []string
	for _, p.topology = range chosen {
		var err error
		if p.dir, err = os.MkdirTemp("", "titanic-chaos-"); err != nil {
			return err
		}
		r, err := trial(ctx, p)
		if err != nil {
			return fmt.Errorf("%s: %w (logs are in %s)", p.topology.name, err, p.dir)
		}
		printRow(p.topology.name, r)
		total.add(r)
		if len(r.violations) > 0 {
			reports = append(reports, fmt.Sprintf("%s (logs and data are in %s):\n%s", p.topology.name, p.dir, describe(r.violations)))
		} else if err := os.RemoveAll(p.dir); err != nil {
			return err
		}
	}
	printRow("total", total)
	if len(reports) > 0 {
		return fmt.Errorf("promises were broken; repeat with -seed %d\n%s", p.seed, strings.Join(reports, ""))
	}
	fmt.Printf("\nAll promises held through %d faults and %d jobs.\n", total.faults(), total.jobs)
	return nil
}

func (r *result) add(other result) {
	r.jobs += other.jobs
	r.runs += other.runs
	r.kills += other.kills
	r.freezes += other.freezes
	r.failovers += other.failovers
	r.took += other.took
	r.violations = append(r.violations, other.violations...)
}

func printRow(name string, r result) {
	fmt.Printf("| %s | %d | %d | %d | %d | %d | %v | %d |\n",
		name, r.jobs, r.runs, r.kills, r.freezes, r.failovers, r.took.Round(time.Second), len(r.violations))
}

// describe gives the first few violations of each promise.
func describe(violations []violation) string {
	var text strings.Builder
	seen := map[promise]int{}
	for _, v := range violations {
		if seen[v.promise]++; seen[v.promise] <= shownOfEach {
			fmt.Fprintf(&text, "  %v\n", v)
		}
	}
	return text.String()
}
