package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/titanic/titanic/internal/cli/load"
)

// A competitor is another server, set to sync before it acknowledges.
type competitor struct {
	command func(r *rig, host, port string) ([]string, error)
	// client returns what submits so many jobs and awaits their acknowledgements.
	client func(c conn, body string, jobs int) (submit func() error, err error)
}

var redis = competitor{
	command: func(r *rig, host, port string) ([]string, error) {
		return []string{"redis-server", "--bind", host, "--port", port, "--dir", r.dir,
			"--appendonly", "yes", "--appendfsync", "always", "--save", ""}, nil
	},
	client: func(c conn, body string, jobs int) (func() error, error) {
		request := "*5\r\n"
		for _, word := range []string{"XADD", "jobs", "*", "body", body} {
			request += fmt.Sprintf("$%d\r\n%s\r\n", len(word), word)
		}
		return pipelined(c, request, jobs, func() error {
			if err := c.expect("$"); err != nil {
				return err
			}
			return c.expect("") // the entry's ID
		}), nil
	},
}

var beanstalkd = competitor{
	command: func(r *rig, host, port string) ([]string, error) {
		return []string{"beanstalkd", "-l", host, "-p", port, "-b", r.dir, "-f0"}, nil
	},
	client: func(c conn, body string, jobs int) (func() error, error) {
		request := fmt.Sprintf("put 0 0 60 %d\r\n%s\r\n", len(body), body)
		return pipelined(c, request, jobs, func() error { return c.expect("INSERTED ") }), nil
	},
}

var jetStream = competitor{
	command: func(r *rig, host, port string) ([]string, error) {
		path := filepath.Join(r.dir, "nats.conf")
		config := fmt.Sprintf("listen: %q\njetstream { store_dir: %q, sync_interval: always }\n", net.JoinHostPort(host, port), r.dir)
		return []string{r.nats, "-c", path}, os.WriteFile(path, []byte(config), 0o600)
	},
	client: func(c conn, body string, jobs int) (func() error, error) {
		inbox := "inbox." + rand.Text()
		publish := func(subject, payload string) string {
			return fmt.Sprintf("PUB %s %s %d\r\n%s\r\n", subject, inbox, len(payload), payload)
		}
		acknowledged := func() error { return natsReply(c) }
		// Creating the same stream again is not an error.
		hello := "CONNECT {\"verbose\":false}\r\nSUB " + inbox + " 1\r\n" +
			publish("$JS.API.STREAM.CREATE.jobs", `{"name":"jobs","subjects":["jobs"],"storage":"file"}`)
		return pipelined(c, publish("jobs", body), jobs, acknowledged), pipelined(c, hello, 1, acknowledged)()
	},
}

func pipelined(c conn, request string, times int, acknowledged func() error) func() error {
	requests := strings.Repeat(request, times)
	return func() error {
		err := c.send(requests)
		for i := 0; i < times && err == nil; i++ {
			err = acknowledged()
		}
		return err
	}
}

func natsReply(c conn) error {
	for {
		line, err := c.ReadString('\n')
		if err != nil {
			return err
		}
		switch verb, _, _ := strings.Cut(strings.TrimSpace(line), " "); verb {
		case "INFO":
		case "PING":
			if err := c.send("PONG\r\n"); err != nil {
				return err
			}
		case "MSG":
			size, err := strconv.ParseUint(strings.TrimSpace(line[strings.LastIndexByte(line, ' ')+1:]), 10, 32)
			if err != nil {
				return err
			}
			payload, err := c.read(size + 2)
			if err == nil && strings.Contains(string(payload), `"error"`) {
				return fmt.Errorf("JetStream said %.200q", payload)
			}
			return err
		default:
			return fmt.Errorf("NATS said %.200q", line)
		}
	}
}

// submit measures clients that each send so many jobs at a time.
func (p competitor) submit(clients, jobs int) measurement {
	return func(ctx context.Context, r *rig) (figures, error) {
		address, _, err := r.listen(ctx, func(address string) ([]string, error) {
			host, port, err := net.SplitHostPort(address)
			argv, failed := p.command(r, host, port)
			return argv, errors.Join(err, failed)
		})
		if err != nil {
			return nil, err
		}
		submitters := make([]func() error, clients)
		for i := range submitters {
			c, err := dial(ctx, address)
			if err == nil {
				submitters[i], err = p.client(c, strings.Repeat("j", jobSize), jobs)
			}
			if err != nil {
				return nil, err
			}
		}
		return speed(load.Measure(ctx, submitters, int64(jobs), r.limit()))
	}
}
