package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/proc"
)

// These are short, so that a freeze can outlast them and cause retries, late
// replies and expired registrations.
const (
	heartbeat  = 250 * time.Millisecond
	jobTimeout = time.Second
	lease      = 3 * time.Second / 2 // of the workers that use the exchange
)

type role string

const (
	server role = "server"
	broker role = "broker"
	worker role = "worker"
)

// A node is a process that is started again after each kill.
type node struct {
	name     string
	role     role
	argv     []string
	log      string
	endpoint string // a broker's
	process  *proc.Process
}

func (n *node) start() error {
	process, err := proc.Start(n.log, n.argv...)
	if err == nil {
		n.process = process
	}
	return err
}

type cluster struct {
	titanic  string // the program
	dir      string
	nodes    []*node
	free     []string // endpoints for a topology to use
	brokers  []string // those of them that brokers took
	star     bool
	postgres *pgtest.Cluster
}

// A topology lays out servers and brokers. Workers are the same in all.
type topology struct {
	name   string
	layOut func(context.Context, *cluster) error
}

var topologies = []topology{
	{"built-in", builtIn},
	{"outside", outside},
	{"postgres", sharedPostgres},
	{"star", binaryStar},
}

func builtIn(_ context.Context, c *cluster) error {
	c.brokers = c.free[:1]
	c.addServer("--data", c.data(), "--bind", c.brokers[0])
	return nil
}

func outside(_ context.Context, c *cluster) error {
	c.addServer("--data", c.data(), "--broker", c.addBroker())
	return nil
}

func sharedPostgres(ctx context.Context, c *cluster) (err error) {
	endpoint := c.addBroker()
	if c.postgres, err = pgtest.Start(ctx, pgtest.Options{}); err != nil {
		return err
	}
	for range 3 {
		c.addServer("--postgres", c.postgres.URL(), "--broker", endpoint)
	}
	return nil
}

func binaryStar(_ context.Context, c *cluster) error {
	c.star = true
	primary := c.addBroker("--star", "primary", "--star-bind", c.free[2], "--star-peer", c.free[3])
	backup := c.addBroker("--star", "backup", "--star-bind", c.free[3], "--star-peer", c.free[2])
	c.addServer("--data", c.data(), "--broker", primary, "--broker", backup)
	return nil
}

func (c *cluster) data() string { return filepath.Join(c.dir, "data") }

func (c *cluster) add(r role, argv []string) *node {
	name := fmt.Sprintf("%d-%s", len(c.nodes), r)
	n := &node{name: name, role: r, argv: argv, log: filepath.Join(c.dir, name+".log")}
	c.nodes = append(c.nodes, n)
	return n
}

func (c *cluster) addTitanic(r role, command string, flags []string) *node {
	return c.add(r, append([]string{c.titanic, command, "--http", "off", "--heartbeat", heartbeat.String()}, flags...))
}

func (c *cluster) addServer(flags ...string) {
	c.addTitanic(server, "serve", append(flags, "--config", c.configFile()))
}

func (c *cluster) configFile() string { return filepath.Join(c.dir, "titanic.yaml") }

func (c *cluster) writeConfig() error {
	config := "services:\n"
	for _, service := range timedServices {
		config += fmt.Sprintf("  %s: {timeout: %v}\n", service, jobTimeout)
	}
	return os.WriteFile(c.configFile(), []byte(config), 0o600)
}

func (c *cluster) addBroker(flags ...string) (endpoint string) {
	endpoint = c.free[len(c.brokers)]
	c.brokers = append(c.brokers, endpoint)
	c.addTitanic(broker, "broker", append(flags, "--bind", endpoint)).endpoint = endpoint
	return endpoint
}

// start adds two workers for each service, and starts everything at once.
func (c *cluster) start(ctx context.Context, t topology, w workload) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	for range 4 {
		address, err := proc.FreeAddress()
		if err != nil {
			return err
		}
		c.free = append(c.free, "tcp://"+address)
	}
	if err := errors.Join(c.writeConfig(), t.layOut(ctx, c)); err != nil {
		return err
	}
	services := timedServices
	if w != basic {
		services = append([]string{slowService}, services...)
	}
	for _, service := range services {
		for range 2 {
			c.add(worker, append([]string{self, workerCommand, c.dir, service}, c.brokers...))
		}
	}
	for _, n := range c.nodes {
		if err := n.start(); err != nil {
			return err
		}
	}
	return nil
}

func (c *cluster) stop() error {
	for _, n := range c.nodes {
		if n.process != nil {
			n.process.Kill()
		}
	}
	if c.postgres == nil {
		return nil
	}
	return c.postgres.Stop()
}

func (c *cluster) withRole(r role) []*node {
	return slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return n.role != r })
}

// crashed returns the end of a process that nobody killed.
func (c *cluster) crashed() error {
	for _, n := range c.nodes {
		if err := n.process.Ended(); err != nil {
			return violation{noCrashes, err.Error()}
		}
	}
	return nil
}
