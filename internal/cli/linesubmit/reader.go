package linesubmit

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// reader holds the lines that are read and not yet stored.
type reader struct {
	pending [][]byte
	size    int // of pending
	arrived <-chan []byte
	ended   bool
	err     error // why the input ended, if not at its end; set before arrived closes
}

// newReader reads ahead until ctx ends. Its goroutine then lasts until the
// read under way returns, as a read of stdin cannot be called off.
func newReader(ctx context.Context, input io.Reader, longest int, newline bool) *reader {
	arrived := make(chan []byte) // unbuffered, as lines may be long
	r := &reader{arrived: arrived}
	go func() {
		defer close(arrived)
		scanner := bufio.NewScanner(withoutBOM(input))
		scanner.Buffer(make([]byte, 0, min(longest, 64<<10)), longest)
		scanner.Split(splitLines())
		// After a failed read, what came before it is only part of a line.
		for scanner.Scan() && scanner.Err() == nil {
			line := append([]byte{}, scanner.Bytes()...)
			if newline {
				line = append(line, '\n')
			}
			select {
			case arrived <- line:
			case <-ctx.Done():
				r.err = ctx.Err()
				return
			}
		}
		if r.err = scanner.Err(); errors.Is(r.err, bufio.ErrTooLong) {
			r.err = fmt.Errorf("the line has over %d bytes", longest)
		}
	}()
	return r
}

// splitLines ends a line at LF, CRLF or CR. It does not wait to see what follows a CR.
func splitLines() bufio.SplitFunc {
	afterCR := false
	return func(data []byte, atEOF bool) (advance int, line []byte, _ error) {
		start := 0
		if afterCR && len(data) > 0 && data[0] == '\n' {
			start = 1
		}
		if size := bytes.IndexAny(data[start:], "\r\n"); size >= 0 {
			afterCR = data[start+size] == '\r'
			return start + size + 1, data[start : start+size], nil
		}
		if atEOF && len(data) > start {
			return len(data), data[start:], nil
		}
		return 0, nil, nil
	}
}

// withoutBOM drops a byte-order mark, and turns marked UTF-16 into UTF-8.
func withoutBOM(input io.Reader) io.Reader {
	buffered := bufio.NewReader(input)
	first, err := buffered.Peek(1)
	if err != nil {
		return errorReader{err} // a terminal reports the end only once
	}
	// The transformer waits for three bytes, so it must not see a short first line.
	if first[0] == 0xEF || first[0] >= 0xFE {
		return transform.NewReader(buffered, unicode.BOMOverride(transform.Nop))
	}
	return buffered
}

type errorReader struct{ err error }

func (f errorReader) Read([]byte) (int, error) { return 0, f.err }

// await reads until enough says so, the input or ctx ends, or timeUp fires.
func (r *reader) await(ctx context.Context, timeUp <-chan time.Time, enough func() bool) {
	for !r.ended && !enough() {
		select {
		case line, ok := <-r.arrived:
			if r.ended = !ok; ok {
				r.pending, r.size = append(r.pending, line), r.size+len(line)
			}
		case <-timeUp:
			return
		case <-ctx.Done():
			return
		}
	}
}

// drop forgets the first n pending lines.
func (r *reader) drop(n int) {
	for _, line := range r.pending[:n] {
		r.size -= len(line)
	}
	clear(r.pending[:n])
	r.pending = r.pending[n:]
}
