// Package pgtest runs private PostgreSQL clusters on loopback, for tests and
// for the programs that measure and disturb Titanic.
package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/titanic/titanic/internal/testing/proc"
)

// Options shape a cluster. The zero value suits tests.
type Options struct {
	// Durable has the cluster sync to disk, as a benchmark needs. Without it,
	// data survives the death of processes but not of the machine.
	Durable bool
	// Parent holds the cluster's own directory; empty means the system's
	// temporary one. Under root, the user postgres must be able to enter it.
	Parent string
	// Settings are further lines of postgresql.conf.
	Settings []string

	files map[string]string // to put in the data directory, by name
}

// Cluster is one PostgreSQL server. It ends with Stop, or with this process.
type Cluster struct {
	Address  string // host and port
	Password string // of the superuser, titanic

	programs     programs
	options      Options
	dir          string
	databases    atomic.Int64
	frozen       []int
	cleaner      *exec.Cmd
	cleanerStdin io.Closer
}

// Start makes and starts a cluster.
func Start(ctx context.Context, options Options) (*Cluster, error) {
	return create(ctx, options, rand.Text(), func(c *Cluster) error {
		passwordFile := filepath.Join(c.dir, "password")
		if err := c.programs.writeFile(passwordFile, c.Password); err != nil {
			return err
		}
		// md5 costs far less for each connection than SCRAM does.
		err := c.programs.run(ctx, "initdb", "-D", c.data(), "-U", "titanic", "--pwfile", passwordFile,
			"--auth", "md5", "--encoding", "UTF8", "--no-locale", "--no-sync")
		for name, text := range options.files {
			err = errors.Join(err, c.programs.writeFile(filepath.Join(c.data(), name), text))
		}
		return err
	})
}

// cleanerScript cleans up when its input closes, which it also does if this
// process is killed. It first wakes whatever Freeze has stopped.
const cleanerScript = `read -r _
[ -f "$2/frozen" ] && kill -CONT $(cat "$2/frozen")
[ -f "$2/data/postmaster.pid" ] && "$1/pg_ctl" stop -D "$2/data" -m immediate
rm -rf "$2"`

func create(ctx context.Context, options Options, password string, fill func(*Cluster) error) (_ *Cluster, err error) {
	c := &Cluster{options: options, Password: password}
	if c.programs, err = findPrograms(); err != nil {
		return nil, err
	}
	if c.dir, err = os.MkdirTemp(options.Parent, "titanic-postgres-"); err != nil {
		return nil, err
	}
	if c.dir, err = filepath.Abs(c.dir); err != nil {
		return nil, err
	}
	c.cleaner = c.programs.command(context.Background(), "/bin/sh", "-c", cleanerScript, "cleaner", c.programs.dir, c.dir)
	if c.cleanerStdin, err = c.cleaner.StdinPipe(); err == nil {
		err = c.cleaner.Start()
	}
	if err != nil {
		return nil, errors.Join(err, os.Remove(c.dir))
	}
	if err = c.programs.chown(c.dir); err == nil {
		err = fill(c)
	}
	if err == nil {
		err = c.firstStart(ctx)
	}
	if err != nil {
		return nil, errors.Join(err, c.Stop())
	}
	return c, nil
}

// firstStart tries again if another process takes the port first.
func (c *Cluster) firstStart(ctx context.Context) (err error) {
	for range 3 {
		if c.Address, err = proc.FreeAddress(); err != nil {
			return err
		}
		_, port, _ := strings.Cut(c.Address, ":")
		settings := append([]string{
			"listen_addresses = '127.0.0.1'", "port = " + port, "unix_socket_directories = ''",
			"fsync = " + strconv.FormatBool(c.options.Durable), "max_connections = 200", "wal_retrieve_retry_interval = 100ms",
			"dynamic_shared_memory_type = mmap", // in the directory, so that Kill leaves none behind
		}, c.options.Settings...)
		if err := os.WriteFile(filepath.Join(c.data(), "postgresql.conf"), []byte(strings.Join(settings, "\n")+"\n"), 0o600); err != nil {
			return err
		}
		if err = c.Restart(ctx); err == nil {
			break
		}
	}
	return err
}

func (c *Cluster) data() string { return filepath.Join(c.dir, "data") }

// URL names the cluster's first database.
func (c *Cluster) URL() string { return c.urlOf("postgres") }

func (c *Cluster) urlOf(database string) string {
	return fmt.Sprintf("postgres://titanic:%s@%s/%s?sslmode=disable", c.Password, c.Address, database)
}

// Log returns what the server has logged.
func (c *Cluster) Log() string {
	text, _ := os.ReadFile(filepath.Join(c.dir, "log"))
	return string(text)
}

// Restart starts the server again, on the same port, after Crash or Kill.
func (c *Cluster) Restart(ctx context.Context) error {
	if err := c.programs.run(ctx, "pg_ctl", "start", "-D", c.data(), "-w", "-l", filepath.Join(c.dir, "log")); err != nil {
		return fmt.Errorf("%w\n%s", err, c.Log())
	}
	return nil
}

// Promote makes a standby a primary.
func (c *Cluster) Promote(ctx context.Context) error {
	return c.programs.run(ctx, "pg_ctl", "promote", "-D", c.data(), "-w")
}

// Crash has all of the server's processes quit at once, with no checkpoint.
func (c *Cluster) Crash(ctx context.Context) error {
	return c.programs.run(ctx, "pg_ctl", "stop", "-D", c.data(), "-m", "immediate", "-w")
}

// Freeze stops all of the server's processes until Thaw. Its sockets stay open.
func (c *Cluster) Freeze() error {
	lines, err := c.lockFile()
	if err != nil {
		return err
	}
	pid, err := strconv.Atoi(lines[0])
	if err != nil {
		return err
	}
	if err := syscall.Kill(pid, syscall.SIGSTOP); err != nil {
		return err
	}
	pids, err := children(pid)
	c.frozen = append([]int{pid}, pids...)
	list := strings.Trim(fmt.Sprint(c.frozen), "[]")
	err = errors.Join(err, os.WriteFile(filepath.Join(c.dir, "frozen"), []byte(list), 0o644))
	c.signal(syscall.SIGSTOP)
	return err
}

// Thaw undoes Freeze.
func (c *Cluster) Thaw() error { return c.unfreeze(syscall.SIGCONT) }

// Kill ends all of the server's processes with SIGKILL.
func (c *Cluster) Kill() error {
	lines, err := c.lockFile()
	if err != nil {
		return err
	}
	if err := errors.Join(c.Freeze(), c.unfreeze(syscall.SIGKILL)); err != nil {
		return err
	}
	// The seventh line names a few bytes of shared memory, which would stay until a reboot.
	if len(lines) > 6 && len(strings.Fields(lines[6])) == 2 {
		_ = exec.Command("ipcrm", "-m", strings.Fields(lines[6])[1]).Run()
	}
	return os.Remove(filepath.Join(c.data(), "postmaster.pid"))
}

func (c *Cluster) lockFile() ([]string, error) {
	text, err := os.ReadFile(filepath.Join(c.data(), "postmaster.pid"))
	return strings.Split(string(text), "\n"), err
}

func (c *Cluster) signal(signal syscall.Signal) {
	for _, pid := range c.frozen {
		_ = syscall.Kill(pid, signal) // a child may have just ended
	}
}

func (c *Cluster) unfreeze(signal syscall.Signal) error {
	c.signal(signal)
	c.frozen = nil
	return os.Remove(filepath.Join(c.dir, "frozen"))
}

// Stop ends the server, in whatever state it is, and removes its files.
func (c *Cluster) Stop() error {
	_ = c.cleanerStdin.Close()
	_ = c.cleaner.Wait() // it may not be allowed to remove the directory itself
	return os.RemoveAll(c.dir)
}
