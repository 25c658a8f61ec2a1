package execworker

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"
)

// streams are a program's three pipes and its control socket. The pipes of
// os/exec would either wait for ever for a child that holds them, or cut the
// reply short when time is up.
type streams struct {
	ours, theirs []*os.File // stdin, stdout, stderr, control
	highest      int        // about the highest descriptor among them
	copying      sync.WaitGroup
	ended        chan struct{} // one value each for the end of stdout and stderr
}

func openStreams() (_ *streams, err error) {
	s := &streams{ended: make(chan struct{}, 2)}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	for i := range 3 {
		reading, writing, err := os.Pipe()
		if err != nil {
			return nil, err
		}
		if i == 0 {
			reading, writing = writing, reading
		}
		s.ours, s.theirs = append(s.ours, reading), append(s.theirs, writing)
	}
	syscall.ForkLock.RLock() // so that no other program inherits the pair
	defer syscall.ForkLock.RUnlock()
	pair, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	syscall.CloseOnExec(pair[0])
	syscall.CloseOnExec(pair[1])
	err = syscall.SetNonblock(pair[0], true) // or it would take no deadline
	s.ours = append(s.ours, os.NewFile(uintptr(pair[0]), "control"))
	s.theirs = append(s.theirs, os.NewFile(uintptr(pair[1]), "control"))
	s.highest = pair[1]
	return s, err
}

// start gives the program the control socket as its last extra file.
func (s *streams) start(cmd *exec.Cmd, stdout, stderr io.Writer, control *control) error {
	cmd.Stdin, cmd.Stdout, cmd.Stderr = s.theirs[0], s.theirs[1], s.theirs[2]
	cmd.ExtraFiles = append(cmd.ExtraFiles, s.theirs[3])
	if err := cmd.Start(); err != nil {
		return err
	}
	closeAll(s.theirs)
	for i, to := range []io.Writer{stdout, stderr} {
		s.copying.Go(func() {
			collect(to, s.ours[1+i])
			s.ended <- struct{}{}
		})
	}
	control.answers = s.ours[3]
	s.copying.Go(func() {
		collect(control, s.ours[3])
		control.end()
	})
	return nil
}

func (s *streams) close() {
	closeAll(s.ours)
	closeAll(s.theirs)
}

func (s *streams) writeStdin(stdin []byte) {
	s.copying.Go(func() {
		_, _ = s.ours[0].Write(stdin) // a program need not read its input
		_ = s.ours[0].Close()
	})
}

// largestPipe is the most that a pipe holds, unless root has enlarged it.
const largestPipe = 1 << 20

func collect(to io.Writer, pipe *os.File) {
	if _, err := io.Copy(to, pipe); !errors.Is(err, os.ErrDeadlineExceeded) {
		return
	}
	// Take what the pipe still holds. It does not block.
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _, _ = io.CopyN(to, heldBytes(fd), largestPipe) })
	}
}

// heldBytes reads a descriptor that does not block, until it is empty.
type heldBytes int

func (fd heldBytes) Read(into []byte) (int, error) {
	if n, _ := syscall.Read(int(fd), into); n > 0 {
		return n, nil
	}
	return 0, io.EOF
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

// finish collects all that has been written.
func (s *streams) finish() {
	for _, pipe := range s.ours {
		_ = pipe.SetDeadline(time.Now())
	}
	s.copying.Wait()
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

// How much of stderr's start and end makes the reason.
const headSize, tailSize = 1000, 2000

// reasonBuffer keeps the start and the end of what is written.
type reasonBuffer struct {
	head, tail []byte
	written    int64
}

func (r *reasonBuffer) Write(data []byte) (int, error) {
	r.written += int64(len(data))
	n := min(len(data), headSize-len(r.head))
	r.head = append(r.head, data[:n]...)
	r.tail = append(r.tail, data[max(n, len(data)-tailSize):]...)
	r.tail = r.tail[max(0, len(r.tail)-tailSize):]
	return len(data), nil
}

func (r *reasonBuffer) String() string {
	if r.written <= headSize+tailSize {
		return strings.TrimSpace(string(r.head) + string(r.tail))
	}
	// A cut may have split a character.
	head, tail := strings.ToValidUTF8(string(r.head), ""), strings.ToValidUTF8(string(r.tail), "")
	return strings.TrimSpace(fmt.Sprintf("%s\n[... %d bytes cut ...]\n%s", head, r.written-int64(len(head)+len(tail)), tail))
}
