package main

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const runsPattern = "runs-*"

// The ways in which a worker gets a job.
const (
	viaMDP      = "mdp"
	viaExchange = "exchange"
)

// A run is a worker's record of one request. Its times are Unix nanoseconds,
// and zero if not set.
type run struct {
	token  string // unique, and the reply's first frame
	number int    // the job's, or -1 if the body did not say
	digest uint64
	id     string // from the envelope, or "-"
	via    string

	started, ended int64
	// liveUntil is how long the worker was sure both to be running the job and to hold its lease.
	liveUntil int64
}

func now() int64 { return time.Now().UnixNano() }

func startRun(via, id string, body [][]byte) run {
	r := run{token: rand.Text(), number: -1, digest: digest(body), id: cmp.Or(id, "-"), via: via, started: now()}
	if len(body) > 0 {
		if n, err := strconv.Atoi(string(body[0])); err == nil {
			r.number = n
		}
	}
	return r
}

// reply is the run's token and the request.
func (r run) reply(body [][]byte) [][]byte { return append([][]byte{[]byte(r.token)}, body...) }

// runLog is one process's runs, a line for each change. A run's last line counts.
// A worker writes before it acts, so that even a killed one accounts for all its replies.
type runLog struct{ file *os.File }

func (l runLog) write(r run) error {
	_, err := fmt.Fprintln(l.file, r.token, r.number, r.digest, r.id, r.via, r.started, r.ended, r.liveUntil)
	return err
}

func readRuns(dir string) ([]run, error) {
	paths, err := filepath.Glob(filepath.Join(dir, runsPattern))
	if err != nil {
		return nil, err
	}
	runs := map[string]run{}
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		// A kill can tear the last line, whose reply was then never sent.
		whole := string(data[:strings.LastIndexByte(string(data), '\n')+1])
		for line := range strings.Lines(whole) {
			var r run
			if _, err := fmt.Sscan(line, &r.token, &r.number, &r.digest, &r.id, &r.via, &r.started, &r.ended, &r.liveUntil); err != nil {
				return nil, fmt.Errorf("%s: %w", path, err)
			}
			runs[r.token] = r
		}
	}
	return slices.SortedFunc(maps.Values(runs), func(a, b run) int { return cmp.Compare(a.started, b.started) }), nil
}
