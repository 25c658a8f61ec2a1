package execworker

import (
	"errors"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"
	"unicode/utf8"
)

// streams are a program's three pipes. Those of os/exec would either wait for
// ever for a child that holds them, or cut the reply short when time is up.
type streams struct {
	ours    []*os.File // stdin, stdout, stderr
	copying sync.WaitGroup
	ended   chan struct{} // one value for each output that has ended
}

func startPiped(cmd *exec.Cmd, stdout, stderr io.Writer) (*streams, error) {
	s := &streams{ended: make(chan struct{}, 2)}
	var theirs []*os.File
	defer func() { closeAll(theirs) }()
	for i := range 3 {
		reading, writing, err := os.Pipe()
		if err != nil {
			closeAll(s.ours)
			return nil, err
		}
		if i == 0 {
			reading, writing = writing, reading
		}
		s.ours, theirs = append(s.ours, reading), append(theirs, writing)
	}
	cmd.Stdin, cmd.Stdout, cmd.Stderr = theirs[0], theirs[1], theirs[2]
	if err := cmd.Start(); err != nil {
		closeAll(s.ours)
		return nil, err
	}
	s.copying.Go(func() { s.collect(stdout, s.ours[1]) })
	s.copying.Go(func() { s.collect(stderr, s.ours[2]) })
	return s, nil
}

func (s *streams) writeStdin(stdin []byte) {
	s.copying.Go(func() {
		_, _ = s.ours[0].Write(stdin) // a program need not read its input
		_ = s.ours[0].Close()
	})
}

// largestPipe is the most that a pipe holds, unless root has enlarged it.
const largestPipe = 1 << 20

func (s *streams) collect(to io.Writer, pipe *os.File) {
	defer func() { s.ended <- struct{}{} }()
	if _, err := io.Copy(to, pipe); !errors.Is(err, os.ErrDeadlineExceeded) {
		return
	}
	// Take what the pipe still holds. It does not block, so one read does that.
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			rest := make([]byte, largestPipe)
			if n, _ := syscall.Read(int(fd), rest); n > 0 {
				_, _ = to.Write(rest[:n])
			}
		})
	}
}

// awaitEnd waits until nothing holds the outputs open, or for limit.
func (s *streams) awaitEnd(limit time.Duration) {
	timeUp := time.After(limit)
	for range cap(s.ended) {
		select {
		case <-s.ended:
		case <-timeUp:
			return
		}
	}
}

// finish collects all that has been written, and closes the pipes.
func (s *streams) finish() {
	for _, pipe := range s.ours {
		_ = pipe.SetDeadline(time.Now())
	}
	s.copying.Wait()
	closeAll(s.ours)
}

func closeAll(files []*os.File) {
	for _, file := range files {
		_ = file.Close()
	}
}

// limitedBuffer keeps up to limit bytes, and drops all if there are more.
type limitedBuffer struct {
	limit  int64
	onFull func()
	data   []byte
	full   bool
}

func (b *limitedBuffer) Write(data []byte) (int, error) {
	switch {
	case b.full:
	case int64(len(b.data)+len(data)) > b.limit:
		b.data, b.full = nil, true
		b.onFull()
	default:
		b.data = append(b.data, data...)
	}
	return len(data), nil
}

// tailSize is how much of stderr makes the reason.
const tailSize = 2000

// tailBuffer keeps the end of what is written.
type tailBuffer struct{ data []byte }

func (t *tailBuffer) Write(data []byte) (int, error) {
	t.data = append(t.data, data[max(0, len(data)-tailSize):]...)
	t.data = t.data[max(0, len(t.data)-tailSize):]
	return len(data), nil
}

func (t *tailBuffer) String() string {
	data := t.data
	for i := 1; i < utf8.UTFMax && len(data) > 0 && !utf8.RuneStart(data[0]); i++ { // half a character
		data = data[1:]
	}
	return strings.TrimSpace(string(data))
}
