package importer

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/wire"
)

const (
	stockDirectory = ".titanic"
	queueFile      = "queue"
	// The C and Python servers put a dot before these; the Go server does not.
	requestSuffix = "req"
	replySuffix   = "rep"
)

// Source is a stock server's directory, listed but not yet read.
type Source struct {
	dir     string
	jobs    []entry // in the order accepted
	notices []Notice
}

type entry struct {
	id       wire.ID
	stem     string // the file name without its suffix
	accepted time.Time
	position int // in the queue file
}

// Notice tells of a file that was not imported as it stands.
type Notice struct {
	Path string
	Text string
	// Unreadable is false if the file held nothing that is lost.
	Unreadable bool
}

// Scan lists the jobs in dir, or in dir/.titanic if that exists.
func Scan(ctx context.Context, dir string) (*Source, error) {
	if info, err := os.Stat(filepath.Join(dir, stockDirectory)); err == nil && info.IsDir() {
		dir = filepath.Join(dir, stockDirectory)
	}
	files, err := os.ReadDir(dir)
	if err != nil {
		return nil, fmt.Errorf("cannot list the old server's %s directory: %w", stockDirectory, err)
	}
	s := &Source{dir: dir}
	names := make(map[string]bool, len(files))
	for _, file := range files {
		names[file.Name()] = true
	}
	foreign := 0
	for _, file := range files {
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if !s.add(file.Name(), names) {
			foreign++
		}
	}
	if foreign > 0 && foreign == len(files) {
		return nil, fmt.Errorf("%s holds no Titanic jobs; give the old server's %s directory", dir, stockDirectory)
	}
	if names[queueFile] {
		if err := s.readQueue(); err != nil {
			s.notices = append(s.notices, s.unreadable(queueFile, err, "jobs are ordered by their files' times"))
		}
	}
	slices.SortStableFunc(s.jobs, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.position, b.position), a.accepted.Compare(b.accepted))
	})
	return s, nil
}

// Jobs is the number of requests found.
func (s *Source) Jobs() int { return len(s.jobs) }

// add reports whether a stock server could have written a file of this name.
func (s *Source) add(name string, names map[string]bool) bool {
	if name == queueFile {
		return true
	}
	stem, isRequest := strings.CutSuffix(name, requestSuffix)
	if !isRequest {
		stem = strings.TrimSuffix(name, replySuffix)
	}
	id, err := wire.ParseID(strings.TrimSuffix(stem, "."))
	switch {
	case stem == name:
		s.notices = append(s.notices, s.notice(name, "ignored: not a request or a reply"))
		return false
	case err != nil:
		s.notices = append(s.notices, s.unreadable(name, err, "ignored"))
	case isRequest:
		job := entry{id: id, stem: stem, position: math.MaxInt}
		if info, err := os.Stat(filepath.Join(s.dir, name)); err == nil { // else reading it will say why
			job.accepted = info.ModTime()
		}
		s.jobs = append(s.jobs, job)
	case !names[stem+requestSuffix]:
		s.notices = append(s.notices, s.notice(name, "ignored: its request was closed"))
	}
	return true
}

// readQueue takes only the order from lines such as "-UUID". The mark before
// the UUID should say whether the job is done, but the Python server sets it
// on the wrong line.
func (s *Source) readQueue() error {
	file, _, err := s.open(queueFile)
	if err != nil {
		return err
	}
	defer file.Close() //nolint:errcheck // only read
	positions, err := parseQueue(file)
	if err != nil {
		return err
	}
	for i, job := range s.jobs {
		if position, ok := positions[job.id]; ok {
			s.jobs[i].position = position
		}
	}
	return nil
}

// parseQueue passes over lines that a crash has torn.
func parseQueue(queue io.Reader) (map[wire.ID]int, error) {
	positions := map[wire.ID]int{}
	scanner := bufio.NewScanner(queue)
	for scanner.Scan() {
		id, err := wire.ParseID(strings.TrimLeft(scanner.Text(), "+-"))
		if _, seen := positions[id]; err == nil && !seen {
			positions[id] = len(positions)
		}
	}
	return positions, scanner.Err()
}

// open looks before it opens, as opening a pipe would block.
func (s *Source) open(name string) (*os.File, fs.FileInfo, error) {
	path := filepath.Join(s.dir, name)
	info, err := os.Stat(path)
	if err != nil {
		return nil, nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, nil, errors.New("not a regular file")
	}
	file, err := os.Open(path)
	return file, info, err
}

func (s *Source) notice(name, text string) Notice {
	return Notice{Path: filepath.Join(s.dir, name), Text: text}
}

func (s *Source) unreadable(name string, cause error, outcome string) Notice {
	if pathError, ok := errors.AsType[*fs.PathError](cause); ok {
		cause = pathError.Err
	}
	return Notice{Path: filepath.Join(s.dir, name), Text: cause.Error() + "; " + outcome, Unreadable: true}
}
