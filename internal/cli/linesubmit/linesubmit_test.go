package linesubmit

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/tsp"
)

// rig submits to a real server, and notes the line that each new ID stands for.
type rig struct {
	t      *testing.T
	client *tsp.Client
	bodies map[tsp.ID]string
	stored chan int
}

func newRig(t *testing.T, adjust ...func(*config.Settings)) *rig {
	return &rig{t: t, client: servertest.Start(t, adjust...).Dial(), bodies: map[tsp.ID]string{}, stored: make(chan int, 1000)}
}

func (r *rig) SubmitBatch(ctx context.Context, service string, options tsp.Options, jobs [][]byte) ([]tsp.ID, error) {
	ids, err := r.client.SubmitBatch(ctx, service, options, jobs)
	for i, id := range ids {
		r.bodies[id] = string(jobs[i])
	}
	if refusal, ok := errors.AsType[*tsp.Error](err); ok {
		refusal.Text = "in another release's words"
	}
	return ids, err
}

// submit returns the stored lines, in the order of the IDs that it was given.
func (r *rig) submit(ctx context.Context, key string, input io.Reader) (lines []string, err error) {
	err = Submit(ctx, input, Config{Client: r, Service: "s", Options: tsp.Options{Key: key}, LongestLine: 1 << 20,
		Stored: func(ids []tsp.ID, _ int64) error {
			for _, id := range ids {
				lines = append(lines, r.bodies[id])
			}
			r.stored <- len(lines)
			return nil
		}})
	return lines, err
}

func (r *rig) want(key, input string, want ...string) {
	r.t.Helper()
	if got, err := r.submit(r.t.Context(), key, strings.NewReader(input)); err != nil || !slices.Equal(got, want) {
		r.t.Fatalf("%.40q gave %d lines %.100s; %v", input, len(got), fmt.Sprintf("%q", got), err)
	}
}

// trickle writes each piece only once all before it are stored.
func (r *rig) trickle(pieces ...string) io.Reader {
	reading, writing := io.Pipe()
	go func() {
		lines := 0
		for _, piece := range pieces {
			_, _ = io.WriteString(writing, piece)
			for lines += strings.Count(piece, "\n"); <-r.stored < lines; {
				continue
			}
		}
		_ = writing.Close()
	}()
	return reading
}

func numbered(n int) (input string, lines []string) {
	for i := range n {
		lines = append(lines, fmt.Sprint("line ", i))
	}
	return strings.Join(lines, "\n") + "\n", lines
}

func TestLinesAsPeopleSaveThem(t *testing.T) {
	r := newRig(t)
	r.want("", "")
	r.want("", "a\r\n\n b \nc\rd\n\x00\xff", "a", "", " b ", "c", "d", "\x00\xff")
	r.want("", "\ufeffa\nb\n", "a", "b")
	r.want("", "\xff\xfea\x00\r\x00\n\x00\xf6\x00", "a", "ö")
	r.want("", "\xffraw\n", "\xffraw")
	input, lines := numbered(3*batchLines + 7)
	r.want("", input, lines...)
}

func TestBatchesShrinkToTheServersLimit(t *testing.T) {
	r := newRig(t, func(s *config.Settings) { s.MaxSize = 1000 })
	input, lines := numbered(500)
	r.want("", input, lines...)
	r.want("k", input, lines...)
	r.want("k", input, lines...)
	testkit.Same(t, len(r.bodies), 1000)
	got, err := r.submit(t.Context(), "", strings.NewReader("a\nb\nc\n"+strings.Repeat("x", 1001)+"\nd\n"))
	testkit.WantError(t, err, "stopped at line 4: too-large", "lines 1 to 3 are stored")
	testkit.Same(t, len(got), 3)
}

func TestAKeyMakesItRepeatableWhateverTheTiming(t *testing.T) {
	r := newRig(t)
	// The trickle goes on only if no line is held back.
	got, err := r.submit(testkit.Context(t), "slow", r.trickle("a\n", "b\nc\nd\n", "e\nf\n"))
	testkit.Must(t, err)
	testkit.Same(t, len(got), 6)
	r.want("slow", "a\nb\nc\nd\ne\nf\ng\n", "a", "b", "c", "d", "e", "f", "g")
	_, err = r.submit(t.Context(), "slow", strings.NewReader("a\nX\nc\nd\n"))
	testkit.WantError(t, err, "stopped at line 2", "differs")

	input, lines := numbered(100)
	r.want("fast", input, lines...)
	again, err := r.submit(t.Context(), "fast", iotest.OneByteReader(strings.NewReader(input)))
	if err != nil || !slices.Equal(again, lines) || len(r.bodies) != 107 {
		t.Errorf("%d jobs are stored, want 107; %v", len(r.bodies), err)
	}
}

func TestAFailureSaysHowFarItGot(t *testing.T) {
	r := newRig(t)
	_, err := r.submit(t.Context(), "", io.MultiReader(strings.NewReader("a\nb\nhalf"), iotest.ErrReader(errors.New("bad disk"))))
	testkit.WantError(t, err, "stopped at line 3: bad disk", "lines 1 to 2 are stored")
	_, err = r.submit(t.Context(), "", strings.NewReader(strings.Repeat("x", 2<<20)))
	testkit.WantError(t, err, "line 1", "over 1048576 bytes", "no line is stored")

	_, err = r.submit(t.Context(), strings.Repeat("k", 1<<16), strings.NewReader("a\n"))
	testkit.WantError(t, err, "line number added", "no line is stored")

	r = newRig(t, func(s *config.Settings) { s.MaxJobs = 2 })
	_, err = r.submit(t.Context(), "", r.trickle("a\nb\n", "c\n"))
	testkit.WantError(t, err, "stopped at line 3: full", "lines 1 to 2 are stored")
	r.stored <- 3 // ends the trickle

	testkit.Must(t, r.client.Close())
	_, err = r.submit(t.Context(), "", strings.NewReader("a\n"))
	testkit.WantError(t, err, "lines 1 to 1 may or may not be stored")
}

func FuzzReader(f *testing.F) {
	f.Add("a\r\n\nb")
	f.Fuzz(func(t *testing.T, text string) {
		r := newReader(t.Context(), strings.NewReader("first\n"+text), 1<<24, false)
		r.await(t.Context(), nil, func() bool { return false })
		want := []string{"first"}
		for line := range strings.Lines(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)) {
			want = append(want, strings.TrimSuffix(line, "\n"))
		}
		if got := testkit.Strings(r.pending); r.err != nil || !slices.Equal(got, want) {
			t.Fatalf("%q reads as %q; %v", text, got, r.err)
		}
	})
}
