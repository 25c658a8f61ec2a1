package jobstest_test

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/titanic/titanic/jobs"
	"github.com/titanic/titanic/jobs/jobstest"
)

func ExampleRun() {
	export := func(ctx context.Context, job *jobs.Job) ([]byte, error) {
		if job.Checkpoint != "" {
			return []byte("went on from " + job.Checkpoint), nil
		}
		job.Progress("1 of 2")
		if err := job.SaveCheckpoint(ctx, "page 2"); err != nil {
			return nil, err
		}
		return nil, jobs.Snooze(time.Minute)
	}

	first := jobstest.Run(context.Background(), export, jobs.Job{Body: []byte("report")})
	fmt.Println(first.Outcome, first.Delay, first.Progress, first.Checkpoints)

	second := jobstest.Run(context.Background(), export, first.Next)
	fmt.Println(second.Outcome, string(second.Reply))
	// Output:
	// snoozed 1m0s [1 of 2] [page 2]
	// done went on from page 2
}

func ExampleRunTyped() {
	parse := func(_ context.Context, _ *jobs.Job, text string) (int, error) {
		n, err := strconv.Atoi(text)
		return n, jobs.Permanent(err)
	}
	for _, text := range []string{"42", "many"} {
		n, result := jobstest.RunTyped(context.Background(), parse, text, jobs.Job{})
		fmt.Println(n, result.Outcome)
	}
	// Output:
	// 42 done
	// 0 failed
}
