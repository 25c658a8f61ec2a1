package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/titanic/titanic/internal/cli/linesubmit"
	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/tsp"
)

// submitCommand is one run of titanic submit.
type submitCommand struct {
	*cobra.Command
	options tsp.Options
	wait    waitFlag
	lines   bool
	newline bool
}

func newSubmitCommand() *cobra.Command {
	c := &submitCommand{Command: &cobra.Command{
		Use:   "submit SERVICE [FRAME...]",
		Short: "Store a job and print its UUID",
		Long: `Stores a job, and prints its UUID once it is on disk. With no FRAME, stdin is the
one frame. Put -- before frames that start with a dash, or that follow --wait and
look like a duration or a number.

With --wait it prints the reply instead, and the UUID goes to stderr first. The
job goes on if you interrupt the wait, and stays until you close it or its --keep
is over. Exit status: 0 done, 3 still pending, 5 the job failed.

With --lines each line of stdin is a job, and the UUIDs, or with --wait the
replies, come in the order of the lines. Add --key to make that safe to run again
after a failure. A job has no line end unless you add --newline, which a worker
that does "while read" needs.`,
		Example: `  titanic submit upper hello
  titanic submit thumbnail --wait 30s --keep 1h < photo.jpg > small.png
  titanic submit invoice '{"order": 17}' --key order-17 --delay 90s --max-attempts 3
  titanic submit crawl --lines --key monday < urls.txt > uuids.txt
  titanic submit greet --lines --newline --wait < names.txt
  titanic submit report '' --after-file uuids.txt --inputs
  titanic submit ledger '+5' --group account-7 --ordered`,
		GroupID: groupJobs,
	}}
	c.Args = c.check
	config.AddOptionFlags(c.Flags(), &c.options)
	c.wait.addTo(c.Command, "wait for the reply and print it: --wait 30s, or --wait alone for no limit")
	c.Flags().BoolVar(&c.lines, "lines", false, "make a job of each line of stdin")
	c.Flags().BoolVar(&c.newline, "newline", false, "with --lines, end each job in a newline, as the shell's read needs")
	return withClient(c.Command, c.run)
}

func (c *submitCommand) check(_ *cobra.Command, args []string) error {
	switch {
	case len(args) == 0:
		return errors.New("give the name of a service")
	case c.lines && len(args) > 1:
		return errors.New("--lines takes its jobs from stdin, so give no frames")
	case c.newline && !c.lines:
		return errors.New("--newline needs --lines")
	case c.wait.given && !c.wait.forever && c.wait.limit == 0:
		return errors.New("--wait needs a duration above zero, or none; to send 0 as a frame, put -- before it")
	case (c.options.Inputs || c.options.When != "") && !c.Flags().Changed("after") && !c.Flags().Changed("after-file"):
		return errors.New("--when and --inputs need --after or --after-file")
	case len(args) == 1 && config.OptionsReadStdin(c.Flags()):
		return errors.New("--after-file - has read stdin, so give the frames as arguments; '' is an empty one")
	}
	return errors.Join(tsp.CheckService(args[0]), c.options.Check())
}

func (c *submitCommand) run(ctx context.Context, client *tsp.Client, args []string) error {
	// Dying in silence of a closed stdout would hide what has been stored.
	signal.Ignore(syscall.SIGPIPE)
	if ctx.Err() != nil { // --after-file may have read only part of a pipe
		return fmt.Errorf("nothing is stored: %w", ctx.Err())
	}
	if len(args) == 1 && term.IsTerminal(int(os.Stdin.Fd())) {
		fmt.Fprintln(c.ErrOrStderr(), "reading from the terminal; end with Ctrl-D")
	}
	if c.lines {
		return c.submitLines(ctx, client, args[0])
	}
	body, err := c.body(ctx, args[1:])
	if err != nil {
		return err
	}
	repeated := newRepeatedKey(c.options.Key)
	// A signal does not cut this short, or a job could be stored with its UUID unknown.
	id, err := client.SubmitWith(context.WithoutCancel(ctx), args[0], c.options, body...)
	if err != nil {
		return err
	}
	repeated.reportAll(ctx, client, c.ErrOrStderr(), id)
	if !c.wait.given {
		if _, err := fmt.Fprintln(c.OutOrStdout(), id); err != nil {
			return fmt.Errorf("job %v is stored, but: %w", id, err)
		}
		return nil
	}
	fmt.Fprintln(c.ErrOrStderr(), "waiting for job", id)
	ctx, stop := c.wait.start(ctx)
	defer stop()
	reply, err := awaitReply(ctx, client, id)
	if err != nil {
		return err
	}
	return writeReply(c.OutOrStdout(), reply)
}

func (c *submitCommand) body(ctx context.Context, frames []string) ([][]byte, error) {
	var body [][]byte
	for _, frame := range frames {
		body = append(body, []byte(frame))
	}
	if body != nil {
		return body, nil
	}
	input, err := interruptibly(ctx, func() ([]byte, error) { return io.ReadAll(io.LimitReader(c.InOrStdin(), config.LargestMessage+1)) })
	if err != nil {
		return nil, fmt.Errorf("nothing is stored: %w", err)
	}
	if len(input) > config.LargestMessage {
		return nil, errors.New("stdin has over 1 GiB, which no server takes; submit where the data is, not the data")
	}
	return [][]byte{input}, nil
}

// interruptibly returns what read does, unless ctx ends first. A read of stdin
// cannot be called off, so it then lasts until the process ends.
func interruptibly[T any](ctx context.Context, read func() (T, error)) (none T, _ error) {
	var result T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = read()
		done <- err
	}()
	var err error
	select {
	case <-ctx.Done():
	case err = <-done:
	}
	// Ctrl-C also ends the program that writes the input, which is then incomplete.
	if err = cmp.Or(ctx.Err(), err); err != nil {
		return none, err
	}
	return result, nil
}

func (c *submitCommand) submitLines(ctx context.Context, client *tsp.Client, service string) error {
	bar := &terminal.Progress{} // none while a person types the lines
	var size int64
	if info, err := os.Stdin.Stat(); err == nil && info.Mode().IsRegular() {
		size = info.Size()
	}
	if size > 0 {
		bar = terminal.NewProgress(c.ErrOrStderr(), "submitting", size, terminal.Bytes)
	} else if !term.IsTerminal(int(os.Stdin.Fd())) {
		bar = terminal.NewProgress(c.ErrOrStderr(), "submitting", 0, terminal.Items)
	}
	var waiting []tsp.ID
	repeated := newRepeatedKey(c.options.Key)
	err := linesubmit.Submit(ctx, c.InOrStdin(), linesubmit.Config{Client: client, Service: service, Options: c.options,
		LongestLine: config.LargestMessage, Newline: c.newline,
		Stored: func(ids []tsp.ID, bytes int64) (err error) {
			if c.wait.given {
				waiting = append(waiting, ids...)
			} else {
				if terminal.IsTerminal(c.OutOrStdout()) {
					bar.Clear()
				}
				err = printIDs(c.OutOrStdout(), ids)
			}
			repeated.check(ctx, client, ids)
			if size > 0 {
				bar.Add(bytes)
			} else {
				bar.Add(int64(len(ids)))
			}
			return err
		}})
	bar.Clear()
	repeated.report(c.ErrOrStderr())
	if err == nil {
		waiting, err = c.printReplies(ctx, client, waiting)
	}
	if len(waiting) > 0 {
		fmt.Fprintln(c.ErrOrStderr(), "these jobs are stored, and their replies are not printed:")
		_ = printIDs(c.ErrOrStderr(), waiting) // there is nowhere else to say it
	}
	return err
}

// printReplies ends each reply with a newline, and prints an empty line for a
// job that failed. It returns the jobs that it did not reach.
func (c *submitCommand) printReplies(ctx context.Context, client *tsp.Client, ids []tsp.ID) ([]tsp.ID, error) {
	ctx, stop := c.wait.start(ctx)
	defer stop()
	failed := 0
	for i, id := range ids {
		reply, err := awaitReply(ctx, client, id)
		if outcome, _ := errors.AsType[statusError](err); outcome.status == exitFailed {
			fmt.Fprintf(c.ErrOrStderr(), "titanic: line %d: %s\n", i+1, terminal.Escape(err.Error()))
			failed, err = failed+1, nil
		}
		if err == nil {
			err = writeReplyLine(c.OutOrStdout(), reply)
		}
		if err != nil {
			return ids[i:], fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	if failed > 0 {
		return nil, withExit(exitFailed, fmt.Errorf("%d of %d jobs failed", failed, len(ids)))
	}
	return nil, nil
}

func printIDs(out io.Writer, ids []tsp.ID) error {
	var text []byte
	for _, id := range ids {
		text = fmt.Appendln(text, id)
	}
	_, err := out.Write(text)
	return err
}
