package main

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/wire/api"
)

// barWidth is the length of the bar of the hour with most successes.
const barWidth = 30

func newThroughputCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "throughput [SERVICE]",
		Short: "Show the last day's jobs and attempts, hour by hour",
		Long: `Shows how many jobs were submitted and how many attempts succeeded or did not,
over all servers of the store. --json gives steps of five minutes.`,
		Example:           "  titanic throughput mail",
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeOneService,
	}
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		service, err := chosenService(cmd, args)
		if err != nil {
			return err
		}
		day, err := op.Day(ctx, service)
		if err != nil {
			return err
		}
		if op.json {
			return op.printJSON(day)
		}
		return printRows(op.out, hourRows(day))
	})
}

// period sums the steps from one time on.
type period struct {
	from                               string
	submitted, succeeded, unsuccessful uint64
}

func (p *period) add(day api.Throughput, step int) {
	p.submitted += uint64(day.Submitted[step])
	p.succeeded += uint64(day.Succeeded[step])
	p.unsuccessful += uint64(day.Unsuccessful[step])
}

func (p *period) cells() []string {
	return []string{p.from, fmt.Sprint(p.submitted), fmt.Sprint(p.succeeded), fmt.Sprint(p.unsuccessful)}
}

func hourRows(day api.Throughput) [][]string {
	var hours []period
	total, peak := period{from: "Total"}, uint64(1)
	for i := range day.Submitted {
		start := day.End.Add(-time.Duration(len(day.Submitted)-i) * time.Duration(day.StepSeconds) * time.Second).Local()
		if i == 0 || start.Minute() == 0 {
			hours = append(hours, period{from: start.Format("Mon 15:04")})
		}
		hour := &hours[len(hours)-1]
		hour.add(day, i)
		total.add(day, i)
		peak = max(peak, hour.succeeded)
	}
	rows := [][]string{{"FROM", "SUBMITTED", "SUCCEEDED", "UNSUCCESSFUL", ""}}
	for _, hour := range hours {
		rows = append(rows, append(hour.cells(), strings.Repeat("#", int((hour.succeeded*barWidth+peak-1)/peak))))
	}
	return append(rows, total.cells())
}
