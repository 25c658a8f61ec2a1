// Package feed follows the live feed of a Titanic server (titanic serve --feed),
// which speaks the Clustered Hashmap Protocol (12/CHP).
//
// Subscribe keeps a replica of the feed or of a subtree, and tells a handler of
// each change. A Reporter publishes the progress of running jobs.
package feed

import (
	"cmp"
	"context"
	"errors"
	"log/slog"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire/chp"
)

// The subtrees, besides those of JobsOf.
const (
	Everything = "/"
	Services   = chp.Services // the values are Counts in JSON
	Jobs       = chp.Jobs     // the values are tsp.Status in JSON
	Progress   = chp.Progress // the values are what workers report
)

// JobsOf is the subtree of one service's jobs.
func JobsOf(service string) string { return chp.JobsOf(service) }

// ServiceKey is the key of a service's Counts.
func ServiceKey(service string) string { return chp.ServiceKey(service) }

// JobKey is the key of a job's status. A tsp.ID serves as id.
func JobKey(service string, id [16]byte) string { return chp.JobKey(service, id) }

// ProgressKey is the key of a job's progress.
func ProgressKey(id [16]byte) string { return chp.ProgressKey(id) }

// Counts is the value of a service's key, which exists while the service has
// jobs or is paused.
type Counts struct {
	Service   string `json:"service"`
	Scheduled int64  `json:"scheduled"`
	Pending   int64  `json:"pending"`
	Running   int64  `json:"running"`
	Done      int64  `json:"done"`
	Failed    int64  `json:"failed"`
	Paused    bool   `json:"paused"`
}

// Config says where the feed is. Only Servers is required.
type Config struct {
	// Servers are the --feed endpoints of servers that share their jobs.
	Servers []string
	Curve   *curve.Client
	Log     *slog.Logger
}

// client is what a Subscriber and a Reporter have in common.
type client struct {
	servers []chp.Endpoints
	curve   *curve.Client
	log     *slog.Logger
	loop    *socket.Loop
}

// newClient leaves the loop to be run or closed.
func newClient(config Config) (client, error) {
	c := client{curve: config.Curve, log: cmp.Or(config.Log, slog.New(slog.DiscardHandler))}
	if len(config.Servers) == 0 {
		return c, errors.New("no feed is given; list the --feed endpoint of at least one server")
	}
	for _, endpoint := range config.Servers {
		server, err := chp.EndpointsOf(endpoint)
		if err != nil {
			return c, err
		}
		c.servers = append(c.servers, server)
	}
	var err error
	c.loop, err = socket.NewLoop(c.log)
	return c, err
}

// start runs the loop until ctx ends. If the loop fails, it calls failed.
func (c client) start(ctx context.Context, failed func(error)) {
	go func() {
		if err := c.loop.Run(ctx); err != nil {
			failed(err)
		}
	}()
}
