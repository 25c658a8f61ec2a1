package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/transport/wake"
)

// Bolt is the Store in one bbolt file, which one process has to itself.
type Bolt struct {
	options Options
	log     *slog.Logger
	hooks   hooks
	db      *bbolt.DB
	file    *os.File // the one that db uses
	remaps  bool     // whether the file is mapped only as far as it is needed
	unlock  func()   // frees the directory

	backups     sync.WaitGroup // the goroutine that serves them
	stopBackups context.CancelFunc

	requestsMu     sync.RWMutex // held to send on requests, and exclusively to set requestsClosed
	requestsClosed bool
	requests       chan request  // read only under writeMu
	wakeup         wake.Signal   // tells runWriter that requests wait
	stopping       chan struct{} // closed once no more can come
	stopped        chan struct{} // closed when the writer has ended
	close          func() error  // runs once

	quotas    atomic.Pointer[storage.Quotas]
	watched   atomic.Bool  // whether any listener sets Changed
	longReads atomic.Int32 // backups under way, which keep freed pages from reuse

	// mu is never held across a commit.
	mu              sync.Mutex
	closed          bool
	claims          claimSet
	waking          map[uuid.UUID]queueKey // the woken jobs of the commit under way, not yet to be claimed
	reserved        map[uuid.UUID]string   // the jobs that it may merge bodies into, likewise, with their services
	persistTimerSet bool                   // whether persistTimer is set
	persistTimer    *time.Timer
	listeners       []*Listener
	synced          chan struct{} // closed when the commit under way ends; nil if no read waits

	// The state as of the last synced commit. Only the writer changes it, under
	// mu, and so reads it without.
	txID     int
	head     head
	services map[string]totals
	paused   map[string]bool
	space    space
	fault    error // why the last commit failed
	full     error // why the file cannot grow

	// The writer is whichever goroutine holds writeMu. These are its own.
	writeMu       sync.Mutex
	dueTimer      *time.Timer
	total         Quota // the jobs and bytes of all services
	nextDue       time.Time
	refused       cost // what did not fit, while full
	unsynced      *txn // written, but its sync failed
	stuck         bool // bbolt can take no more writes, and cannot be closed
	nextRecovery  time.Time
	freeListSaved bool
	closing       bool
	repairedAt    time.Time
	repairErr     error
	timers        ownWork
	timerTurn     []byte // where in serviceTimersTable the next turn is
	tasks         [taskKinds]ownWork
	hasTasks      [taskKinds]bool
	lastServed    [taskKinds]string // the service whose task had the last turn
	ownerless     []*claim          // the claims found at the start, in the order of their lapsing
	ids           idSource
	arena         arena
}

var (
	_ storage.Store = (*Bolt)(nil)
	_ Store         = storage.Basic(nil)
	_ storage.Basic = Store(nil)
)

// hooks are the store's dealings with the clock and the disk, which tests replace.
type hooks struct {
	now        func() time.Time
	commit     func(*bbolt.Tx) error
	rollback   func(*bbolt.Tx) error
	grow       func(file *os.File, more int64) (size int64, err error)
	resyncMeta func(*os.File) error

	mapSize    func(fileSize int64) int
	tryMapping func(size int64) error

	snapshotStall time.Duration
}

func realHooks() hooks {
	return hooks{
		now: time.Now, commit: (*bbolt.Tx).Commit, rollback: (*bbolt.Tx).Rollback,
		grow: growFile, resyncMeta: resyncMeta, snapshotStall: snapshotStall,
		mapSize: mapSize, tryMapping: tryMapping,
	}
}

// Open opens the store in a directory, and creates either if it is missing. It
// fails at once if another process has the store open. A file that it cannot
// use is left as it is.
func Open(ctx context.Context, dir string, options Options) (*Bolt, error) {
	return open(ctx, dir, options, realHooks())
}

func open(ctx context.Context, dir string, options Options, h hooks) (b *Bolt, err error) {
	unlock, err := lockDir(dir)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(dir, fileName)
	if _, err = os.Lstat(path); errors.Is(err, os.ErrNotExist) {
		err = replaceDataFile(dir, createFile)
	} else {
		err = syncDir(dir) // Whoever put the file there may not have.
	}
	_ = syncDir(filepath.Join(dir, "..")) // Likewise, but it may not be ours to read.
	if err == nil {
		b, err = load(ctx, path, options, h)
	}
	if err != nil {
		unlock()
		return nil, err
	}
	serving, stop := context.WithCancel(context.Background())
	b.unlock, b.stopBackups = unlock, stop
	if err := b.serveBackups(serving, dir); err != nil {
		b.log.Warn("backups will need the server to be stopped", "error", err)
	}
	b.recoverAtStart()
	go b.runWriter()
	return b, nil
}

// load opens a data file for writing, but does not start the writer.
func load(ctx context.Context, path string, options Options, h hooks) (*Bolt, error) {
	b := &Bolt{
		options: options, log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)), hooks: h, ids: newIDSource(),
		requests: make(chan request, queuedRequests), wakeup: wake.New(),
		stopping: make(chan struct{}), stopped: make(chan struct{}),
		claims: newClaimSet(), reserved: map[uuid.UUID]string{},
		services: map[string]totals{}, paused: map[string]bool{},
		persistTimer: time.NewTimer(persistAfter), dueTimer: time.NewTimer(0),
	}
	b.persistTimer.Stop()
	b.SetQuotas(storage.Quotas{All: options.Quota, Services: options.ServiceQuotas})
	b.close = sync.OnceValue(b.shutDown)
	found, err := validateFile(ctx, path, b.log)
	if err != nil {
		return nil, err
	}
	b.space.size, b.freeListSaved = found.size, found.freeListSaved
	mapping := h.mapSize(b.space.size)
	b.db, b.file, err = openForWriting(path, mapping)
	if errors.Is(err, syscall.ENOMEM) {
		mapping = 0
		b.db, b.file, err = openForWriting(path, mapping)
	}
	if b.remaps = mapping == 0; err != nil {
		return nil, err
	}
	// The last process may have died, or failed to sync, with a commit that only the cache holds.
	if err = h.resyncMeta(b.file); err == nil && found.format < formatVersion {
		err = b.upgrade()
	}
	if err == nil {
		if err = b.loadState(); errors.Is(err, errInconsistent) {
			err = b.repairNow()
		}
	}
	if err != nil {
		if err = fmt.Errorf("opening %s: %w", path, err); b.stuck {
			unlockFile(b.file)
			return nil, err
		}
		return nil, errors.Join(err, b.db.Close())
	}
	return b, nil
}

// loadState reads what memory holds of the file: one entry per service, and the claims.
func (b *Bolt) loadState() error {
	b.measure()
	tx, err := b.db.Begin(false)
	if err != nil {
		return err
	}
	defer release(tx)
	b.txID = tx.ID()
	b.nextDue = time.Unix(1, 0) // The first timerOp finds the real one.
	v := &view{tx: tx}
	return catchDamage(func() error {
		b.head, err = get(v, headerTable, headKey, decodeHead)
		b.hasTasks = v.kindsWithTasks()
		sound := b.loadClaims(v)
		cursor := v.cursor(pausesTable)
		for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
			service, _ := decodeNameKey(key)
			if _, ok := unseal(pausesTable, key, value); !ok {
				b.log.Error("the record of a pause is damaged; see that the right services are paused", "service", service)
			}
			b.paused[service] = true
		}
		cursor = v.cursor(totalsTable)
		for key, value := cursor.First(); key != nil; key, value = cursor.Next() {
			service, _ := decodeNameKey(key)
			payload, ok := unseal(totalsTable, key, value)
			if sound = sound && ok; ok {
				t, _ := decodeTotals(payload)
				b.services[service] = t
				b.total = Quota{Jobs: b.total.Jobs + t.Total(), Bytes: b.total.Bytes + t.bytes}
			}
		}
		if err != nil || !sound {
			return errInconsistent
		}
		return nil
	})
}

// now is as exact as the times in the file.
func (b *Bolt) now() time.Time { return time.UnixMicro(b.hooks.now().UnixMicro()) }

// Close implements Store.
func (b *Bolt) Close() error { return b.close() }

func (b *Bolt) shutDown() error {
	defer b.unlock()
	b.stopBackups()
	b.backups.Wait()
	b.requestsMu.Lock()
	b.requestsClosed = true
	close(b.stopping)
	b.requestsMu.Unlock()
	<-b.stopped
	b.mu.Lock()
	b.closed = true
	b.mu.Unlock()
	return b.closeFile()
}

// closeFile first saves the list of free pages, which makes the next start quick.
func (b *Bolt) closeFile() error {
	b.closing = true
	if !b.freeListSaved && b.fault == nil && b.findRoom(cost{}, frees) == nil {
		if err := b.commitOne(touch); err != nil {
			b.log.Warn("the next start will have to read the whole data file", "error", err)
		}
	}
	if b.stuck {
		unlockFile(b.file)
		return b.fault
	}
	return b.db.Close()
}
