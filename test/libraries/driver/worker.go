package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/titanic/titanic/jobs"
)

var stopReasons = map[error]string{jobs.ErrCancelled: "cancelled", jobs.ErrTimeLimit: "time-limit", jobs.ErrShutdown: "shutdown"}

var handlers = map[string]jobs.Handler{
	"add":  add.Handler(func(_ context.Context, _ *jobs.Job, t terms) (total, error) { return total{t.A + t.B}, nil }),
	"echo": func(_ context.Context, job *jobs.Job) ([]byte, error) { return job.Body, nil },
	"join": func(_ context.Context, job *jobs.Job) ([]byte, error) {
		return bytes.Join(job.Frames, []byte("+")), nil
	},
	"meta":  func(_ context.Context, job *jobs.Job) ([]byte, error) { return json.Marshal(job.Meta) },
	"throw": func(_ context.Context, job *jobs.Job) ([]byte, error) { panic(string(job.Body)) },
	"fail": func(_ context.Context, job *jobs.Job) ([]byte, error) {
		return nil, jobs.Permanent(errors.New(string(job.Body)))
	},
	"later": func(_ context.Context, job *jobs.Job) ([]byte, error) {
		return nil, jobs.RetryAfter(time.Hour, errors.New(string(job.Body)))
	},
	"snooze": func(ctx context.Context, job *jobs.Job) ([]byte, error) {
		if job.Checkpoint != "" {
			return []byte(job.Checkpoint), nil
		}
		if err := job.SaveCheckpoint(ctx, "half"); err != nil {
			return nil, err
		}
		return nil, jobs.Snooze(100 * time.Millisecond)
	},
	"block": func(_ context.Context, job *jobs.Job) ([]byte, error) {
		for job.Progress("blocked"); ; time.Sleep(10 * time.Millisecond) {
			if _, err := os.Stat(string(job.Body)); err == nil {
				return []byte("released"), nil
			}
		}
	},
	"hold": func(ctx context.Context, job *jobs.Job) ([]byte, error) {
		<-ctx.Done()
		emit(output{Event: "stopped", UUID: job.ID, Reason: stopReasons[context.Cause(ctx)]})
		return nil, ctx.Err()
	},
}

func work(client *jobs.Client, c config) error {
	worker := jobs.NewWorker(client, jobs.WorkerConfig{Concurrency: c.Concurrency, Lease: c.Lease.duration(), Grace: c.Grace.duration()})
	for _, service := range c.Services {
		worker.Handle(service, func(ctx context.Context, job *jobs.Job) ([]byte, error) {
			emit(output{Event: "started", UUID: job.ID, Attempt: job.Attempt})
			return handlers[service](ctx, job)
		})
	}
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	return worker.Run(ctx)
}
