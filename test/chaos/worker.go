package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/titanic/titanic/mdpworker"
)

const (
	workerCommand     = "worker"
	workerConcurrency = 4
	runsPattern       = "runs-*"
)

// workIfAsked turns this program into a worker if it was started as
// "worker DIR SERVICE BROKER...".
func workIfAsked() {
	if len(os.Args) < 5 || os.Args[1] != workerCommand {
		return
	}
	fmt.Fprintln(os.Stderr, work(os.Args[2], os.Args[3], os.Args[4:]))
	os.Exit(1)
}

// work answers each request with a new token and the request. It writes the
// run down first, so that even a killed worker accounts for all its replies.
func work(dir, service string, brokers []string) error {
	runs, err := os.CreateTemp(dir, runsPattern)
	if err != nil {
		return err
	}
	config := mdpworker.Config{Service: service, Brokers: brokers, Concurrency: workerConcurrency, Heartbeat: heartbeat}
	return mdpworker.Run(context.Background(), config, func(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
		token, number := rand.Text(), -1
		if len(request.Body) > 0 {
			if n, err := strconv.Atoi(string(request.Body[0])); err == nil {
				number = n
			}
		}
		if _, err := fmt.Fprintln(runs, token, number, digest(request.Body), cmp.Or(request.UUID, "-")); err != nil {
			return nil, err
		}
		switch roll := mathrand.N(1000); {
		case roll < 2 && request.UUID != "":
			return nil, errors.New("try again")
		case roll < 20:
			time.Sleep(mathrand.N(50 * time.Millisecond))
		}
		return append([][]byte{[]byte(token)}, request.Body...), nil
	})
}

func readRuns(dir string) ([]run, error) {
	paths, err := filepath.Glob(filepath.Join(dir, runsPattern))
	if err != nil {
		return nil, err
	}
	var runs []run
	for _, path := range paths {
		data, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		// A kill can tear the last line, whose reply was then never sent.
		whole := string(data[:strings.LastIndexByte(string(data), '\n')+1])
		for line := range strings.Lines(whole) {
			var r run
			if _, err := fmt.Sscan(line, &r.token, &r.number, &r.digest, &r.id); err != nil {
				return nil, fmt.Errorf("%s: %w", path, err)
			}
			runs = append(runs, r)
		}
	}
	return runs, nil
}
