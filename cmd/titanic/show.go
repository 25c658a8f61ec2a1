package main

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/tsp"
)

// shownCheckpoint is how many bytes of a checkpoint are shown. --json gives all.
const shownCheckpoint = 4096

func newShowCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "show UUID",
		Short: "Show a job's attempts, worker, progress and frames",
		Long: `Shows a job in any state, with its last ten attempts, its worker's progress and
checkpoint, and the start of each frame as text or as hex.
Exit status 4 means that no job has the UUID.`,
		Example: `  titanic show 0193e1a4c5d07b3e8f2a6c1d9e4b7a50
  titanic show 0193e1a4c5d07b3e8f2a6c1d9e4b7a50 --frame request/0 > body.bin`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	frame := cmd.Flags().String("frame", "", "write only this frame, whole and unchanged: request/N or reply/N, from 0")
	return withOperator(cmd, func(ctx context.Context, op operator, args []string) error {
		id, err := tsp.ParseID(args[0])
		if err != nil {
			return withExit(exitUsage, err)
		}
		if cmd.Flags().Changed("frame") {
			return op.writeFrame(ctx, id, *frame)
		}
		job, err := op.Inspect(ctx, id)
		switch {
		case err != nil:
			return err
		case op.json:
			return op.printJSON(job)
		}
		var page strings.Builder
		if err := printRows(&page, detailRows(job)); err != nil {
			return err
		}
		printSection(&page, "Progress", job.Progress)
		printSection(&page, "Checkpoint", storage.Shorten(job.Checkpoint, shownCheckpoint))
		printSection(&page, "Last error", job.LastError)
		if err := printHistory(&page, job.History); err != nil {
			return err
		}
		printPreview(&page, "Request", job.Request)
		if job.Reply != nil {
			printPreview(&page, "Reply", *job.Reply)
		}
		_, err = io.WriteString(op.out, page.String())
		return err
	})
}

func (op operator) writeFrame(ctx context.Context, id tsp.ID, name string) error {
	part, number, _ := strings.Cut(name, "/")
	index, err := strconv.Atoi(number)
	switch {
	case err != nil || index < 0 || part != "request" && part != "reply":
		return usagef("--frame %q names no frame; write one such as request/0 or reply/2", name)
	case op.json:
		return usagef("give --frame or --json, not both")
	case terminal.IsTerminal(op.out):
		return usagef("--frame writes raw bytes, which can upset a terminal; send them to a file or a pipe")
	}
	if part == "reply" {
		switch job, err := op.Inspect(ctx, id); {
		case err != nil:
			return err
		case job.State == tsp.StateFailed:
			return withExit(exitFailed, fmt.Errorf("the job failed, so it has no reply: %s", job.LastError))
		case job.State != tsp.StateDone:
			return withExit(exitPending, fmt.Errorf("the job is %s, and has no reply yet", job.State))
		}
	}
	return op.Download(ctx, op.out, id, part, index)
}

func detailRows(job api.Detail) [][]string {
	attempts, envelope := attemptsOf(job.Job), ""
	if job.Timeouts > 0 {
		attempts += fmt.Sprintf(" (%d timed out)", job.Timeouts)
	}
	if job.Envelope {
		envelope = "yes"
	}
	rows := [][]string{
		{"UUID", job.ID.String()},
		{"Service", api.Exact(job.Ref)},
		{"State", string(job.State)},
	}
	rows = append(rows, flowRows(job.Status)...)
	return slices.DeleteFunc(append(rows, [][]string{
		{"Attempts", attempts},
		{"Worker", job.Worker},
		{"Held by", strings.Join(job.HeldBy, ", ")},
		{"Priority", strconv.Itoa(job.Priority)},
		{"Key", job.Key},
		{"Timeout", job.Timeout},
		{"Time limit", job.TimeLimit},
		{"Keep", job.Keep},
		{"Envelope", envelope},
		{"Accepted", describeTime(job.CreatedAt)},
		{"Due", describeTime(job.RunAt)},
		{"Last started", describeTime(job.StartedAt)},
		{"Ended", describeTime(job.FinishedAt)},
		{"Expires", describeTime(job.ExpiresAt)},
	}...), func(row []string) bool { return row[1] == "" })
}

// shownParents is how many of the jobs that one waits for are named. --json gives more.
const shownParents = 10

// flowRows say how a job is tied to others.
func flowRows(job tsp.Status) (rows [][]string) {
	add := func(name, text, note string, noted bool) {
		if noted && text != "" {
			text += " (" + note + ")"
		}
		rows = append(rows, []string{name, text})
	}
	parents := english.Plural(job.Parents, "job", "")
	switch {
	case job.Awaited > 0:
		goal := map[tsp.When]string{tsp.WhenDone: "be done", tsp.WhenEnded: "end"}[job.When]
		add("Waits for", fmt.Sprintf("%d of %s to %s", job.Awaited, parents, goal), "if it is revived", job.State == tsp.StateFailed)
		ids := job.WaitingFor.IDs()
		for _, id := range ids[:min(len(ids), shownParents)] {
			rows = append(rows, []string{"", id.String()})
		}
	case job.BlockedBy != tsp.ID{}:
		rows = append(rows, []string{"Blocked by", job.BlockedBy.String() + ", which must end first"})
	}
	if job.Awaited == 0 && job.Parents > 0 {
		rows = append(rows, []string{"Came after", parents})
	}
	if job.Inputs {
		rows = append(rows, []string{"Inputs", "yes"})
	}
	add("Group", job.Group, "ordered", job.Ordered)
	add("Coalesce", job.Coalesce, "gathers", job.Gather)
	for name, value := range job.Meta.All() {
		rows = append(rows, []string{"Meta", name + "=" + value})
	}
	return rows
}

func printHistory(out io.Writer, history []api.Attempt) error {
	if len(history) == 0 {
		return nil
	}
	fmt.Fprint(out, "\nHistory\n")
	rows := [][]string{{"", "ATTEMPT", "WORKER", "STARTED", "TOOK", "RESULT", "ERROR"}}
	for _, a := range history {
		started, took := "-", "-"
		if !a.StartedAt.IsZero() {
			started, took = a.StartedAt.Local().Format(time.RFC3339), max(a.EndedAt.Sub(a.StartedAt), 0).Round(time.Millisecond).String()
		}
		rows = append(rows, []string{"", strconv.Itoa(a.Attempt), cmp.Or(a.Worker, "-"), started, took, a.Result, briefReason(a.Error)})
	}
	return printRows(out, rows)
}

func describeTime(t time.Time) string {
	switch since := time.Since(t); {
	case t.IsZero():
		return ""
	case since < 0:
		return t.Local().Format(time.RFC3339) + " (in " + briefDuration(-since) + ")"
	default:
		return t.Local().Format(time.RFC3339) + " (" + briefDuration(since) + " ago)"
	}
}

// printSection indents text, so that none of it can pass for a heading.
func printSection(out io.Writer, title, text string) {
	if text == "" {
		return
	}
	fmt.Fprintf(out, "\n%s\n", title)
	for line := range strings.Lines(text) {
		fmt.Fprintf(out, "  %s\n", terminal.Escape(strings.TrimSuffix(line, "\n")))
	}
}

func printPreview(out io.Writer, part string, preview api.Preview) {
	printSection(out, part+" cannot be read", preview.Error)
	for i, frame := range preview.Frames {
		title := fmt.Sprintf("%s frame %d, %s", part, i, english.Plural(frame.Size, "byte", ""))
		if frame.Truncated {
			title += fmt.Sprintf(" (the start; --frame %s/%d gives all)", strings.ToLower(part), i)
		}
		switch {
		case frame.Size == 0:
			fmt.Fprintf(out, "\n%s\n", title)
		case frame.Text != nil:
			printSection(out, title, *frame.Text)
		default:
			printSection(out, title, hex.Dump(frame.Base64))
		}
	}
	if more := preview.Count - len(preview.Frames); more > 0 {
		fmt.Fprintf(out, "\n%s has %s; --frame gives any one\n", part, english.Plural(more, "more frame", ""))
	}
}
