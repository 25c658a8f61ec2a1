package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/dustin/go-humanize/english"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/tsp"
)

// explainWait says why a job has no reply yet, whenever that changes, until ctx ends.
func explainWait(ctx context.Context, client *tsp.Client, id tsp.ID, stderr io.Writer) {
	const firstLook, laterLooks = 500 * time.Millisecond, time.Second
	var noWorker bool
	var told int // failed attempts
	for pause := firstLook; ; pause = laterLooks {
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		job, err := client.Status(ctx, id)
		if errors.Is(err, tsp.ErrNoExtensions) {
			return
		} else if err != nil || job.State == tsp.StateDone || job.State == tsp.StateFailed {
			continue // The wait itself reports these.
		}
		failed := job.Attempts
		if job.State == tsp.StateRunning {
			failed--
		}
		if failed > told && job.LastError != "" {
			told = failed
			fmt.Fprintf(stderr, "job %v is being retried, as attempt %d failed: %s\n", id, failed, terminal.Escape(brief(job.LastError, 200)))
		}
		if job.NoWorker && !noWorker {
			fmt.Fprintf(stderr, "the service %q has no worker; job %v waits for one\n", job.Service, id)
		}
		noWorker = job.NoWorker
	}
}

// repeatedKey counts the jobs that a key has brought back from an earlier run, and that will not run.
type repeatedKey struct {
	key   string
	start time.Time

	mu             sync.Mutex
	failed, closed int
	example        tsp.Status // one that failed
}

// newRepeatedKey goes before the submit. With no key it does nothing.
func newRepeatedKey(key string) *repeatedKey { return &repeatedKey{key: key, start: time.Now()} }

// check asks only about jobs from before the start, going by the time in a version 7
// UUID, so that a first run pays nothing. It gives up at an error: the jobs are stored.
func (r *repeatedKey) check(ctx context.Context, client *tsp.Client, ids []tsp.ID) {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(changesAtOnce)
	for _, id := range ids {
		if r.key == "" || ctx.Err() != nil || int64(binary.BigEndian.Uint64(id[:])>>16) >= r.start.UnixMilli() {
			continue
		}
		group.Go(func() error {
			job, err := client.Status(ctx, id)
			r.mu.Lock()
			defer r.mu.Unlock()
			if errors.Is(err, tsp.ErrUnknown) {
				r.closed, err = r.closed+1, nil
			} else if job.State == tsp.StateFailed {
				r.failed, r.example = r.failed+1, job
			}
			return err
		})
	}
	_ = group.Wait()
}

func (r *repeatedKey) report(stderr io.Writer) {
	if r.failed > 0 {
		fmt.Fprintf(stderr, "the key %q was used before, and %d of its jobs %s failed; only titanic retry runs one again\njob %v failed: %s\n",
			r.key, r.failed, english.PluralWord(r.failed, "has", "have"), r.example.ID, terminal.Escape(brief(r.example.LastError, 200)))
	}
	if r.closed > 0 {
		fmt.Fprintf(stderr, "the key %q was used before, and %d of its jobs %s closed; only another key stores one anew\n",
			r.key, r.closed, english.PluralWord(r.closed, "is", "are"))
	}
}

// reportAll is check and report, for all of a key's jobs at once.
func (r *repeatedKey) reportAll(ctx context.Context, client *tsp.Client, stderr io.Writer, ids ...tsp.ID) {
	r.check(ctx, client, ids)
	r.report(stderr)
}
