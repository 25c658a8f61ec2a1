// Package linesubmit makes a job of each line of a stream, in batches.
package linesubmit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"strings"
	"time"

	"github.com/titanic/titanic/tsp"
)

const (
	batchLines = 1024
	batchBytes = 1 << 20 // passed by at most one line
	// batchDelay is the longest that a line waits for others to join its batch.
	batchDelay = 50 * time.Millisecond
)

// Client is the part of a tsp.Client that Submit uses.
type Client interface {
	SubmitBatch(ctx context.Context, service string, options tsp.Options, jobs [][]byte) ([]tsp.ID, error)
}

// Config says where the jobs go.
type Config struct {
	Client  Client
	Service string
	// Options apply to every job. With a Key, the same input may be submitted
	// again, in whole or with further lines, and no line is stored twice.
	Options     tsp.Options
	LongestLine int
	Newline     bool // ends each job in "\n"
	// Stored gets each batch's IDs, in the order of the lines, and roughly how
	// much input they stand for.
	Stored func(ids []tsp.ID, bytes int64) error
}

// Submit stores the lines of input, without their "\n", "\r\n" or "\r". When ctx
// ends it finishes the batch under way. An error says how far it got.
func Submit(ctx context.Context, input io.Reader, config Config) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := submitter{Config: config, input: newReader(ctx, input, config.LongestLine, config.Newline), maxLines: batchLines}
	err := s.run(ctx)
	if err == nil {
		return nil
	}
	var report []string
	if s.stored > 0 {
		report = append(report, fmt.Sprintf("lines 1 to %d are stored", s.stored))
	}
	if s.unconfirmed > 0 {
		report = append(report, fmt.Sprintf("lines %d to %d may or may not be stored; input that always has a --key is safe to submit again",
			s.stored+1, s.stored+s.unconfirmed))
	}
	return fmt.Errorf("stopped at line %d: %w\n%s", s.stored+1, err, cmp.Or(strings.Join(report, "\n"), "no line is stored"))
}

type submitter struct {
	Config
	input       *reader
	maxLines    int // lines in a batch; halved while the server finds them too large
	stored      int
	unconfirmed int // lines sent with no clear answer
}

func (s *submitter) run(ctx context.Context) error {
	in := s.input
	for {
		in.await(ctx, nil, func() bool { return len(in.pending) > 0 })
		in.await(ctx, time.After(batchDelay), func() bool { return len(in.pending) >= s.maxLines || in.size >= batchBytes })
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if len(in.pending) == 0 {
			return in.err
		}
		n := min(len(in.pending), s.maxLines)
		if s.Options.Key != "" {
			n = 1 << (bits.Len(uint(n)) - 1)
		}
		ids, err := s.send(ctx, n)
		if refused(err, tsp.CodeTooLarge) && n > 1 && len(ids) == 0 {
			s.maxLines = n / 2
			continue
		}
		if s.keyInUse(err) {
			ids, err = s.findEarlierBatch(ctx, n, err)
		}
		if len(ids) > 0 {
			before := in.size
			in.drop(len(ids))
			s.stored += len(ids)
			read := before - in.size
			if !s.Newline {
				read += len(ids)
			}
			err = errors.Join(err, s.Stored(ids, int64(read)))
		}
		if err != nil {
			return err
		}
	}
}

// send submits the next n lines. A batch's key names its first line.
func (s *submitter) send(ctx context.Context, n int) ([]tsp.ID, error) {
	options := s.Options
	if options.Key != "" {
		options.Key += fmt.Sprintf("/%d", s.stored+1)
		if err := options.Check(); err != nil {
			return nil, fmt.Errorf("with its line number added: %w", err)
		}
	}
	ids, err := s.Client.SubmitBatch(context.WithoutCancel(ctx), s.Service, options, s.input.pending[:n])
	_, answered := errors.AsType[*tsp.Error](err)
	if err != nil && (!answered || refused(err, tsp.CodeStorage)) && !errors.Is(err, tsp.ErrNoExtensions) {
		s.unconfirmed = n - len(ids)
	}
	return ids, err
}

// findEarlierBatch repeats the batch that an earlier run started at this line.
// Its length depended on timing, but keyed batches are powers of two, so there
// are few to try, and a wrong one stores nothing.
func (s *submitter) findEarlierBatch(ctx context.Context, tried int, conflict error) ([]tsp.ID, error) {
	in := s.input
	for n := 1; n <= batchLines; n *= 2 {
		in.await(ctx, nil, func() bool { return len(in.pending) >= n || in.size >= batchBytes })
		if len(in.pending) < n {
			break
		}
		if n == tried {
			continue
		}
		ids, err := s.send(ctx, n)
		if refused(err, tsp.CodeTooLarge) {
			break
		}
		if !s.keyInUse(err) {
			return ids, err
		}
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	return nil, fmt.Errorf("%w\nif an earlier run had this key, its input differs from this one", conflict)
}

// keyInUse goes mostly by the code, as a refusal's text is for people. Little
// else is invalid in a batch that has been checked, and that stores nothing either.
func (s *submitter) keyInUse(err error) bool {
	return s.Options.Key != "" && refused(err, tsp.CodeInvalid) && !errors.Is(err, tsp.ErrOldServer) && !strings.Contains(err.Error(), `option "after"`)
}

func refused(err error, code tsp.Code) bool {
	refusal, ok := errors.AsType[*tsp.Error](err)
	return ok && refusal.Code == code
}
