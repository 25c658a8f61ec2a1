package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/tsp"
)

// flowCommand is one run of titanic flow.
type flowCommand struct {
	*cobra.Command
	key   string
	wait  waitFlag
	check bool
}

func newFlowCommand() *cobra.Command {
	c := &flowCommand{Command: &cobra.Command{
		Use:   "flow FILE",
		Short: "Store jobs that wait for each other, all or none",
		Long: `Stores the jobs of a YAML, JSON or TOML file, and prints their UUIDs in order once
all are on disk. The FILE - is stdin. A job's "after" may name earlier jobs:

  key: report-17
  jobs:
    - {name: a, service: fetch, frames: [x]}
    - {name: b, service: fetch, frames: [y]}
    - {service: merge, frames: [z], options: {after: [a, b], inputs: true}}

With --wait the UUIDs go to stderr. Once every job has ended, it prints the replies
of those that no other waits for: one unchanged, several each ending in a newline.
Exit status: 0 all are done, 3 still pending, 5 a job failed.`,
		Example: `  titanic flow report.yaml > uuids.txt
  titanic flow report.yaml --key "report-$(date +%F)" --wait 10m`,
		GroupID: groupJobs,
		Args:    cobra.ExactArgs(1),
	}}
	c.Flags().StringVar(&c.key, "key", "", "makes it safe to run again, in place of the file's key")
	c.Flags().BoolVar(&c.check, "check", false, "only check the file, and print the flow as JSON")
	c.wait.addTo(c.Command, "wait for every job, and print the last replies: --wait 30s, or --wait alone for no limit")
	return withClient(c.Command, c.run)
}

func (c *flowCommand) run(ctx context.Context, client *tsp.Client, args []string) error {
	signal.Ignore(syscall.SIGPIPE) // dying in silence of a closed stdout would hide what has been stored
	if c.Flags().Changed("key") && c.key == "" {
		return usagef("--key is empty")
	}
	flow, err := interruptibly(ctx, func() (tsp.Flow, error) { return config.ReadFlow(args[0]) })
	if _, unreadable := errors.AsType[*fs.PathError](err); unreadable || ctx.Err() != nil {
		return err
	} else if err != nil {
		return withExit(exitUsage, err)
	}
	flow.Key = cmp.Or(c.key, flow.Key)
	parents, err := wire.ResolveFlow(flow)
	if err != nil {
		return withExit(exitUsage, err)
	}
	if c.check {
		return operator{out: c.OutOrStdout()}.printJSON(flow)
	}
	repeated := newRepeatedKey(flow.Key)
	// A signal does not cut this short, or jobs could be stored with their UUIDs unknown.
	ids, err := client.SubmitFlow(context.WithoutCancel(ctx), flow)
	if err != nil {
		return err
	}
	repeated.reportAll(ctx, client, c.ErrOrStderr(), ids...)
	if c.wait.given {
		return c.await(ctx, client, flow, ids, parents)
	}
	if err := printIDs(c.OutOrStdout(), ids); err != nil {
		_ = printIDs(c.ErrOrStderr(), ids) // there is nowhere else to say it
		return fmt.Errorf("the jobs above are stored, but: %w", err)
	}
	return nil
}

// await follows every job to its end, and prints the replies of those that no other waits for.
func (c *flowCommand) await(ctx context.Context, client *tsp.Client, flow tsp.Flow, ids []tsp.ID, parents [][]wire.Parent) error {
	awaited, results := make([]bool, len(ids)), len(ids)
	for i, job := range flow.Jobs {
		fmt.Fprintf(c.ErrOrStderr(), "waiting for job %v (%s)\n", ids[i], terminal.Escape(cmp.Or(job.Name, job.Service)))
		for _, parent := range parents[i] {
			if parent.Index >= 0 && !awaited[parent.Index] {
				awaited[parent.Index], results = true, results-1
			}
		}
	}
	ctx, stop := c.wait.start(ctx)
	defer stop()
	failed := 0
	for i, id := range ids {
		reply, err := awaitReply(ctx, client, id)
		name := cmp.Or(flow.Jobs[i].Name, flow.Jobs[i].Service)
		switch outcome, _ := errors.AsType[statusError](err); {
		case outcome.status == exitFailed:
			fmt.Fprintf(c.ErrOrStderr(), "titanic: %s\n", terminal.Escape(name+": "+err.Error()))
			failed++
		case outcome.status == exitUnknown && awaited[i]: // its "keep" is over; those that waited for it tell the rest
		case err != nil:
			return fmt.Errorf("%s: %w", name, err)
		}
		if awaited[i] {
			continue
		}
		write := writeReply
		if results > 1 {
			write = writeReplyLine
		}
		if err := write(c.OutOrStdout(), reply); err != nil {
			return err
		}
	}
	if failed > 0 {
		return withExit(exitFailed, fmt.Errorf("%d of %d jobs failed", failed, len(ids)))
	}
	return nil
}
