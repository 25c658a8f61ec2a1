package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"time"
)

// A serving store gives a copy of its file to whoever connects to this socket
// in its directory: the size in 8 bytes, and then the file.
const socketName = "backup.sock"

// A copy keeps bbolt from reusing pages, so a slow reader is dropped.
const (
	snapshotStall   = 10 * time.Second // allowed for one write, and as a head start
	snapshotMinRate = 1 << 20          // bytes a second
)

// withSocketPath calls use with a name for the socket that is short enough for
// a socket address, however deep the directory is.
func withSocketPath(dir string, use func(path string) error) error {
	const maxPath = 100
	path := filepath.Join(dir, socketName)
	if !filepath.IsAbs(path) {
		path = "./" + path // A leading @ would name a socket that anyone may use.
	}
	if len(path) <= maxPath {
		return use(path)
	}
	if runtime.GOOS != "linux" {
		return fmt.Errorf("%s is too long for a socket; give the data directory by a shorter path", path)
	}
	opened, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(use(fmt.Sprintf("/proc/self/fd/%d/%s", opened.Fd(), socketName)), opened.Close())
}

// serveBackups starts to serve one copy at a time, until ctx ends.
func (b *Bolt) serveBackups(ctx context.Context, dir string) error {
	socket, err := filepath.Abs(filepath.Join(dir, socketName))
	if err != nil {
		return err
	}
	if info, err := os.Lstat(socket); err == nil && info.Mode().Type() == os.ModeSocket {
		_ = os.Remove(socket) // The directory's lock shows that its owner is dead.
	}
	// Linux gives the socket file this mode from the start, whatever the umask.
	private := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), fileMode) })
	}}
	var listener net.Listener
	err = withSocketPath(dir, func(path string) (err error) {
		if listener, err = private.Listen(ctx, "unix", path); err != nil {
			return err
		}
		listener.(*net.UnixListener).SetUnlinkOnClose(false) // path may not last.
		if err := os.Chmod(path, fileMode); err != nil {
			return errors.Join(err, listener.Close())
		}
		return nil
	})
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	b.backups.Go(func() {
		b.acceptBackups(ctx, listener)
		_ = os.Remove(socket)
	})
	return nil
}

func (b *Bolt) acceptBackups(ctx context.Context, listener net.Listener) {
	for ctx.Err() == nil {
		conn, err := listener.Accept()
		if err == nil {
			err = b.sendSnapshot(ctx, conn)
		}
		if err != nil && ctx.Err() == nil {
			b.log.Warn("a backup has failed", "error", err)
			select { // Accept fails at once while descriptors are short.
			case <-time.After(maxSleep):
			case <-ctx.Done():
			}
		}
	}
}

func (b *Bolt) sendSnapshot(ctx context.Context, conn net.Conn) error {
	defer conn.Close() //nolint:errcheck // The reader counts the bytes.
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	b.longReads.Add(1)
	defer b.longReads.Add(-1)
	tx, err := b.beginSynced(ctx)
	if err != nil {
		return err
	}
	size := max(b.head.fileSize, tx.Size())
	b.mu.Unlock()
	defer release(tx)
	to := &deadlineWriter{conn: conn, stall: b.hooks.snapshotStall, due: time.Now().Add(b.hooks.snapshotStall)}
	if err := binary.Write(to, binary.BigEndian, size); err != nil {
		return err
	}
	sent, err := tx.WriteTo(to)
	for ; sent < size && err == nil; sent += pageSize { // The spare end, without which it would seem truncated.
		_, err = to.Write(zeros[:min(pageSize, size-sent)])
	}
	return err
}

// deadlineWriter fails when its reader stalls or falls behind snapshotMinRate.
type deadlineWriter struct {
	conn  net.Conn
	stall time.Duration
	due   time.Time
}

func (w *deadlineWriter) Write(p []byte) (int, error) {
	w.due = w.due.Add(time.Duration(len(p)) * time.Second / snapshotMinRate)
	if err := w.conn.SetWriteDeadline(earliest(w.due, time.Now().Add(w.stall))); err != nil {
		return 0, err
	}
	return w.conn.Write(p)
}

// receiveSnapshot copies the file of the store that is serving in dir.
func receiveSnapshot(ctx context.Context, dir string, to io.Writer, progress Progress) error {
	var conn net.Conn
	err := withSocketPath(dir, func(path string) (err error) {
		conn, err = new(net.Dialer).DialContext(ctx, "unix", path)
		return err
	})
	if err != nil {
		return fmt.Errorf("%s is in use, and its server cannot be asked for a copy (%w); stop it and try again", dir, err)
	}
	defer conn.Close() //nolint:errcheck // It was only read.
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	var size int64
	if err = binary.Read(conn, binary.BigEndian, &size); err == nil {
		err = copyBytes(ctx, to, conn, size, progress)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	} else if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errors.New("the server broke off the copy: it has stopped, or the copy was too slow; see its log, and try again")
	}
	return err
}

func copyBytes(ctx context.Context, to io.Writer, from io.Reader, size int64, progress Progress) error {
	for done := int64(0); done < size; {
		n, err := io.CopyN(to, from, min(size-done, 1<<20))
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		done += n
		progress.report(StageCopying, done, size)
	}
	return nil
}
