// Package importer moves jobs into a store from the directory that the ZeroMQ
// Guide's C, Python and Go Titanic servers keep. It never changes that directory.
package importer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/admission"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

const (
	batchJobs  = 1000
	batchBytes = 16 << 20
	// A pickle takes up to six bytes for one, and some dozens for each frame.
	worstExpansion = 6
	worstOverhead  = 64 * maxFrames
	jobLeftOut     = "the job is left out"
)

// Options steer an import. Their functions must be set.
type Options struct {
	MaxSize    int64 // of a request, and of a reply
	OnNotice   func(Notice)
	OnProgress func(jobs int) // told how many more of Source.Jobs are dealt with
}

// Summary counts what an import did.
type Summary struct {
	Imported   int // jobs
	Existing   int // jobs that the store had already
	Unreadable int // files
}

type importer struct {
	source  *Source
	options Options
	now     time.Time
	summary Summary
}

// Import stores the jobs in order, a batch to a commit. After an error or an
// interruption the store has the first so many, and a repeat adds the rest.
func (s *Source) Import(ctx context.Context, into store.Store, options Options) (Summary, error) {
	now, err := into.Now(ctx)
	if err != nil {
		return Summary{}, err
	}
	im := importer{source: s, options: options, now: now}
	for _, notice := range s.notices {
		im.notify(notice)
	}
	for rest := s.jobs; len(rest) > 0; {
		var batch []store.Record
		taken := 0
		for size := int64(0); taken < min(len(rest), batchJobs) && size < batchBytes; taken++ {
			if ctx.Err() != nil {
				return im.summary, ctx.Err()
			}
			if record, ok := im.read(rest[taken]); ok {
				batch, size = append(batch, record), size+record.Job.Size
			}
		}
		if err := im.commit(ctx, into, batch); err != nil {
			return im.summary, err
		}
		options.OnProgress(taken)
		rest = rest[taken:]
	}
	return im.summary, nil
}

func (im *importer) commit(ctx context.Context, into store.Store, batch []store.Record) error {
	stored, err := into.Import(ctx, batch)
	if err != nil {
		return err
	}
	im.summary.Imported += stored
	im.summary.Existing += len(batch) - stored
	if stored == len(batch) {
		return nil
	}
	// The old server may have got replies since an earlier import. The store
	// ignores those for jobs that have an outcome.
	var replies []store.Outcome
	for _, record := range batch {
		if record.Job.State == store.Done {
			replies = append(replies, store.Outcome{ID: record.Job.ID, Verdict: store.Succeed, Reply: record.Reply})
		}
	}
	return into.Settle(ctx, replies)
}

func (im *importer) notify(notice Notice) {
	if notice.Unreadable {
		im.summary.Unreadable++
	}
	im.options.OnNotice(notice)
}

func (im *importer) read(job entry) (store.Record, bool) {
	record, decode, err := im.readRequest(job)
	if err != nil {
		im.notify(im.source.unreadable(job.stem+requestSuffix, err, jobLeftOut))
		return record, false
	}

	name := job.stem + replySuffix
	if _, err := os.Lstat(filepath.Join(im.source.dir, name)); errors.Is(err, fs.ErrNotExist) {
		return record, true
	}
	file, written, err := im.readFile(name)
	var reply [][]byte
	if err == nil {
		reply, err = decode(file)
		if err != nil && !errors.Is(err, errTooManyFrames) {
			// The old server died while writing it, so no client has seen it.
			im.notify(im.source.unreadable(name, err, "the job will run again"))
			return record, true
		}
	}
	if err == nil && mdp.Size(reply) > im.options.MaxSize {
		err = im.errTooLarge()
	}
	if err != nil {
		// The reply may be sound, so the job must not run again.
		im.notify(im.source.unreadable(name, err, jobLeftOut))
		return record, false
	}
	record.Reply = reply
	record.Job.State, record.Job.Attempts, record.Job.FinishedAt = store.Done, 1, im.clampTime(written)
	record.Job.Size += mdp.Size(reply)
	return record, true
}

func (im *importer) readRequest(job entry) (store.Record, format, error) {
	file, _, err := im.readFile(job.stem + requestSuffix)
	if err != nil {
		return store.Record{}, nil, err
	}
	decode := splitLines
	if strings.HasSuffix(job.stem, ".") {
		if decode, err = detect(file); err != nil {
			return store.Record{}, nil, err
		}
	}
	frames, err := decode(file)
	if err != nil {
		return store.Record{}, nil, err
	}
	if len(frames) < 2 {
		return store.Record{}, nil, errors.New("the request has no body")
	}
	service, body := string(frames[0]), frames[1:]
	if _, err := (admission.Rules{MaxSize: im.options.MaxSize}).Admit(service, wire.Options{}, body); err != nil {
		return store.Record{}, nil, err
	}
	accepted := im.clampTime(job.accepted)
	return store.Record{Request: body, Job: store.Job{
		ID: uuid.UUID(job.id), Service: service, State: store.Pending, Size: mdp.Size(body),
		CreatedAt: accepted, RunAt: accepted,
	}}, decode, nil
}

func (im *importer) readFile(name string) ([]byte, time.Time, error) {
	file, info, err := im.source.open(name)
	if err != nil {
		return nil, time.Time{}, err
	}
	defer file.Close() //nolint:errcheck // only read
	if (info.Size()-worstOverhead)/worstExpansion > im.options.MaxSize {
		return nil, time.Time{}, im.errTooLarge()
	}
	data := make([]byte, info.Size())
	_, err = io.ReadFull(file, data)
	return data, info.ModTime(), err
}

func (im *importer) errTooLarge() error {
	return fmt.Errorf("the message is over the limit of %d bytes; raise --max-size", im.options.MaxSize)
}

// clampTime keeps a file's time from putting a job in the future, or before 1970.
func (im *importer) clampTime(t time.Time) time.Time {
	if t.After(im.now) || t.Unix() <= 0 {
		return im.now
	}
	return t
}
