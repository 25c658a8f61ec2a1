package main

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"github.com/titanic/titanic/jobs"
)

type request struct {
	ID                     int
	Op, Service, Name, Key string
	Body                   []byte
	Bodies                 [][]byte
	Options                options
	Jobs                   []request
	UUID                   jobs.ID
	Timeout                seconds
	terms
}

type options struct {
	Key, When, Group, Coalesce        string
	Delay, Timeout, TTL, Keep         seconds
	TimeLimit                         seconds   `json:"time_limit"`
	RunAt                             time.Time `json:"run_at"`
	MaxAttempts                       int       `json:"max_attempts"`
	Priority                          int
	Envelope, Inputs, Ordered, Gather bool
	After                             []string
	Meta                              map[string]string
}

func (o options) list(steps map[string]jobs.Step) []jobs.Option {
	list := []jobs.Option{
		jobs.Key(o.Key), jobs.Group(o.Group), jobs.Coalesce(o.Coalesce), jobs.MaxAttempts(o.MaxAttempts), jobs.RunAt(o.RunAt),
		jobs.Timeout(o.Timeout.duration()), jobs.TimeLimit(o.TimeLimit.duration()), jobs.TTL(o.TTL.duration()), jobs.Keep(o.Keep.duration()),
	}
	include := func(wanted bool, option jobs.Option) {
		if wanted {
			list = append(list, option)
		}
	}
	include(o.Delay != 0, jobs.Delay(o.Delay.duration()))
	include(o.Priority != 0, jobs.Priority(o.Priority))
	include(o.Envelope, jobs.Envelope(true))
	include(o.When == "ended", jobs.WhenEnded())
	include(o.Inputs, jobs.Inputs())
	include(o.Ordered, jobs.Ordered(true))
	include(o.Gather, jobs.Gather())
	for _, parent := range o.After {
		id, err := jobs.ParseID(parent)
		include(err == nil, jobs.After(id))
		include(err != nil, jobs.After(steps[parent]))
	}
	for name, value := range o.Meta {
		list = append(list, jobs.Meta(name, value))
	}
	return list
}

func answerRequests(client *jobs.Client) {
	var running sync.WaitGroup
	defer running.Wait()
	for input := json.NewDecoder(os.Stdin); ; {
		var r request
		err := input.Decode(&r)
		if errors.Is(err, io.EOF) {
			return
		}
		must(err)
		running.Go(func() {
			o, err := r.do(context.Background(), client)
			if o.ID = r.ID; err != nil {
				o.Error, o.Message = errorType(err), err.Error()
			}
			emit(o)
		})
	}
}

func (r *request) do(ctx context.Context, client *jobs.Client) (o output, err error) {
	switch r.Op {
	case "submit":
		o.UUIDs = make([]jobs.ID, 1)
		o.UUIDs[0], err = client.Submit(ctx, r.Service, r.Body, r.Options.list(nil)...)
	case "batch":
		o.UUIDs, err = client.SubmitBatch(ctx, r.Service, r.Bodies, r.Options.list(nil)...)
	case "flow":
		flow, steps := &jobs.Flow{Key: r.Key}, map[string]jobs.Step{}
		for _, job := range r.Jobs {
			steps[job.Name] = flow.Add(job.Service, job.Body, job.Options.list(steps)...)
		}
		o.UUIDs, err = client.SubmitFlow(ctx, flow)
	case "wait":
		if r.Timeout > 0 {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, r.Timeout.duration())
			defer cancel()
		}
		o.Reply, err = client.Wait(ctx, r.UUID)
	case "status":
		status, err := client.Status(ctx, r.UUID)
		return output{State: status.State, Attempts: status.Attempts, LastError: status.LastError, Progress: status.Progress}, err
	case "cancel":
		err = client.Cancel(ctx, r.UUID)
	case "close":
		err = client.CloseJob(ctx, r.UUID)
	case "add":
		id, err := add.Submit(ctx, client, r.terms)
		if err != nil {
			return o, err
		}
		reply, err := add.Wait(ctx, client, id)
		return output{Sum: reply.Sum}, err
	default:
		err = errors.New("unknown op " + r.Op)
	}
	return o, err
}
