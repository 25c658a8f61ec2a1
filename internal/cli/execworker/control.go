package execworker

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/client/leaseholder"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdpworker"
)

// maxLine is the most that is kept of a line: enough to see that a checkpoint is too long.
const maxLine = len("checkpoint ") + wire.MaxCheckpoint + 1

// control acts on the lines that a program writes to its control socket.
type control struct {
	request *mdpworker.Request
	save    func(text string) error
	answers io.Writer
	log     *slog.Logger

	line    []byte
	unsaved *string // the latest checkpoint
	saveErr error   // of the latest that was tried
	warned  bool

	snooze, retryAfter *time.Duration
	// err is the first mistake. It fails the attempt, or a misspelt snooze would
	// make the job done.
	err error
}

func newControl(ctx context.Context, request *mdpworker.Request, log *slog.Logger) *control {
	return &control{request: request, log: log, save: func(text string) error { return request.SaveCheckpoint(ctx, text) }}
}

// Write saves only the last of the checkpoints that come together.
func (c *control) Write(data []byte) (int, error) {
	for part := range bytes.Lines(data) {
		text, whole := bytes.CutSuffix(part, []byte("\n"))
		if c.line = append(c.line, text[:min(len(text), maxLine-len(c.line))]...); whole {
			c.endLine()
		}
	}
	c.saveCheckpoint()
	return len(data), nil
}

// end takes a last line that has no newline, unless it is a checkpoint, which
// may be half of one.
func (c *control) end() {
	if bytes.HasPrefix(c.line, []byte("checkpoint")) {
		c.log.Warn("a checkpoint was not saved, since no newline ends it")
		return
	}
	c.endLine()
}

func (c *control) endLine() {
	word, text, _ := strings.Cut(string(c.line), " ")
	c.line = c.line[:0]
	if err := c.obey(word, text); err != nil && c.err == nil {
		c.err = fmt.Errorf("the command wrote a bad line to its control descriptor: %w", err)
	}
}

func (c *control) obey(word, text string) (err error) {
	switch word {
	case "":
		if strings.TrimSpace(text) != "" {
			return errors.New("it starts with a space")
		}
	case "progress":
		return c.request.Progress(text)
	case "checkpoint":
		if strings.ContainsRune(text, 0) {
			err = errors.New("the checkpoint has a NUL, which no variable can hold")
		} else if err = leaseholder.CheckCheckpoint(text); err == nil {
			c.unsaved = &text
		}
		c.saveErr = err
	case "sync":
		answer := "ok"
		if c.saveCheckpoint(); c.saveErr != nil {
			answer = "error: " + strings.ReplaceAll(c.saveErr.Error(), "\n", " ")
		}
		_, _ = fmt.Fprintln(c.answers, answer) // the program may have gone
	case "snooze":
		c.snooze, err = parseDelay(word, text)
	case "retry-after":
		c.retryAfter, err = parseDelay(word, text)
	default:
		return fmt.Errorf("%.32q is none of progress, checkpoint, sync, snooze and retry-after", word)
	}
	return err
}

func parseDelay(word, text string) (*time.Duration, error) {
	delay, err := wire.ParseDuration(strings.TrimSpace(text))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", word, err)
	}
	return &delay, nil
}

func (c *control) saveCheckpoint() {
	if c.unsaved == nil {
		return
	}
	err := c.save(*c.unsaved)
	if err != nil && !c.warned {
		c.warned = true
		c.log.Warn("a checkpoint was not saved", "error", err)
	}
	c.unsaved, c.saveErr = nil, err
}
