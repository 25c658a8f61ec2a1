package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/load"
	"github.com/titanic/titanic/internal/config"
)

const maxBenchPeers = 10000

func newBenchCommand() *cobra.Command {
	d, size := load.Deployment{Limit: load.Limit{Time: 3 * time.Second}}, int64(256)
	cmd := &cobra.Command{
		Use:   "bench [WORK...]",
		Short: "Measure a running deployment",
		Long: `Puts real load on a broker and its Titanic, under service names that start with
"` + load.ServicePrefix + `", and closes its jobs afterwards. With no WORK it measures all of these:

  submit      single jobs
  batch       jobs in batches of 100; the latencies are of whole batches
  round-trip  one client's job, from its submit to its reply
  drain       a backlog of --jobs, until the replies are stored
  echo        plain requests, which only the broker and the workers see

With CurveZMQ, the key needs both client and worker rights.`,
		Example: `  titanic bench
  titanic bench submit drain --clients 8 --size 4KiB
  titanic bench --broker tcp://127.0.0.1:6000 --json`,
		ValidArgs: load.Works(),
		GroupID:   groupOperate,
	}
	flags := cmd.Flags()
	flags.IntVar(&d.Clients, "clients", 64, "clients, each with one request in flight")
	flags.IntVar(&d.Workers, "workers", 8, "workers")
	flags.Int64Var(&d.Limit.Jobs, "jobs", 50000, "about the most jobs in one measurement")
	flags.Var(config.DurationFlag(&d.Limit.Time), "for", "longest `DURATION` of a measurement other than drain")
	flags.Var(config.SizeFlag(&size), "size", "`SIZE` of a job")
	asJSON := flags.Bool("json", false, "print JSON")

	return withSettings(cmd, config.Keys.With("broker", "dialect", "heartbeat"), func(ctx context.Context, settings config.Settings, log *slog.Logger, works []string) error {
		if len(works) == 0 {
			works = load.Works()
		}
		if err := checkBench(d, works, size); err != nil {
			return err
		}
		d.Size, d.Brokers, d.Curve, d.Heartbeat, d.Log = int(size), settings.Brokers, settings.CurveClient, settings.Heartbeat, log
		d.Dialect = settings.Dialect
		var rows []benchRow
		err := d.Run(ctx, works, func(work string, result load.Result) {
			row := benchRow{work, result.Jobs, result.Took.Seconds(), result.Rate(), result.P50.Seconds() * 1000, result.P99.Seconds() * 1000}
			if rows = append(rows, row); *asJSON {
				return
			}
			if len(rows) == 1 {
				fmt.Fprintf(cmd.OutOrStdout(), benchLine, "WORK", "JOBS", "JOBS/S", "P50", "P99")
			}
			fmt.Fprintf(cmd.OutOrStdout(), benchLine, work, humanize.Comma(row.Jobs), humanize.Comma(int64(row.Rate)), benchLatency(row.P50), benchLatency(row.P99))
		})
		if err != nil || !*asJSON {
			return err
		}
		return json.NewEncoder(cmd.OutOrStdout()).Encode(rows)
	})
}

func checkBench(d load.Deployment, works []string, size int64) error {
	for _, work := range works {
		if !slices.Contains(load.Works(), work) {
			return usagef("unknown work %q; choose from %s", work, strings.Join(load.Works(), ", "))
		}
	}
	if min(d.Clients, d.Workers) < 1 || max(d.Clients, d.Workers) > maxBenchPeers || d.Limit.Jobs < 1 {
		return usagef("--clients and --workers must be from 1 to %d, and --jobs at least 1", maxBenchPeers)
	}
	if size > config.LargestMessage {
		return usagef("--size must be at most 1GiB")
	}
	return nil
}

const benchLine = "%-10s %10s %10s %10s %10s\n"

type benchRow struct {
	Work    string  `json:"work"`
	Jobs    int64   `json:"jobs"`
	Seconds float64 `json:"seconds"`
	Rate    float64 `json:"jobs_per_second"`
	P50     float64 `json:"p50_ms,omitzero"`
	P99     float64 `json:"p99_ms,omitzero"`
}

func benchLatency(ms float64) string {
	if ms == 0 {
		return "-"
	}
	return fmt.Sprintf("%.2f ms", ms)
}
