package load

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

const (
	workSubmit    = "submit"
	workBatch     = "batch"
	workRoundTrip = "round-trip"
	workDrain     = "drain"
	workEcho      = "echo"

	callTimeout = 30 * time.Second
	// maxStored keeps large jobs from filling the disk of a deployment in use.
	maxStored = 1 << 30
	// expiringOptions has the server remove the jobs of a benchmark that is killed.
	expiringOptions = `{"ttl":"1h","keep":"1h"}`
)

// Works names what a Deployment can be measured doing.
func Works() []string { return []string{workSubmit, workBatch, workRoundTrip, workDrain, workEcho} }

// Deployment is someone's running broker and Titanic, and the load to put on them.
type Deployment struct {
	Brokers   []string
	Dialect   mdp.Dialect
	Curve     *curve.Client
	Heartbeat time.Duration
	Log       *slog.Logger

	Clients, Workers int
	Size             int
	Limit            Limit // Jobs must be set
}

// Run measures each work in turn. It closes the jobs of each before the next,
// also after an error or the end of ctx.
func (d Deployment) Run(ctx context.Context, works []string, report func(work string, result Result)) (err error) {
	if slices.ContainsFunc(works, func(work string) bool { return work != workEcho }) {
		if err := d.findTitanic(ctx); err != nil {
			return err
		}
	}
	// A second attempt would be a second job, which nobody closes.
	client, err := mdpclient.New(mdpclient.Config{
		Brokers: d.Brokers, Dialect: d.Dialect, Curve: d.Curve, Timeout: callTimeout, Attempts: 1, MaxInFlight: d.Clients,
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, client.Close()) }()

	d.Limit.Jobs = min(d.Limit.Jobs, 1+maxStored/int64(1+d.Size))
	for _, work := range works {
		s := &Session{Clients: slices.Repeat([]Caller{client}, d.Clients), Echo: d.echo, Size: d.Size, Options: []byte(expiringOptions)}
		result, err := d.measure(ctx, s, work)
		if ctx.Err() != nil {
			d.Log.Info("closing the benchmark's jobs")
		}
		if err = errors.Join(err, s.CleanUp(context.WithoutCancel(ctx))); err != nil {
			return fmt.Errorf("%s: %w", work, err)
		}
		report(work, result)
	}
	return nil
}

func (d Deployment) measure(ctx context.Context, s *Session, work string) (Result, error) {
	switch work {
	case workSubmit:
		return s.Submit(ctx, d.Limit)
	case workBatch:
		return s.Batch(ctx, d.Limit)
	case workRoundTrip:
		all := s.Clients
		s.Clients = all[:1]
		defer func() { s.Clients = all }()
		return s.RoundTrip(ctx, d.Limit)
	case workDrain:
		if err := s.Fill(ctx, int(d.Limit.Jobs)); err != nil {
			return Result{}, err
		}
		return s.Drain(ctx, int(d.Limit.Jobs))
	}
	return s.Relay(ctx, d.Limit)
}

// findTitanic leaves it to the client to say what is missing, and soon.
func (d Deployment) findTitanic(ctx context.Context) error {
	client, err := tsp.NewClient(tsp.Config{Brokers: d.Brokers, Dialect: d.Dialect, Curve: d.Curve})
	if err != nil {
		return err
	}
	if _, err = client.Status(ctx, tsp.ID{}); errors.Is(err, tsp.ErrUnknown) {
		err = nil
	}
	return errors.Join(err, client.Close())
}

func (d Deployment) echo(ctx context.Context, service string) (stop func() error, err error) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	ended := make(chan error)
	config := mdpworker.Config{Service: service, Brokers: d.Brokers, Dialect: d.Dialect, Curve: d.Curve, Concurrency: d.Workers, Heartbeat: d.Heartbeat, Log: slog.New(slog.DiscardHandler)}
	go func() {
		ended <- mdpworker.Run(ctx, config, func(_ context.Context, r *mdpworker.Request) ([][]byte, error) { return r.Body, nil })
	}()
	return func() error {
		cancel()
		return <-ended
	}, nil
}
