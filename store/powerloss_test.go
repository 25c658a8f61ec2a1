//go:build powerloss && linux

package store

import (
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/google/uuid"
	"golang.org/x/sys/unix"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// disk is an ext4 file system in an image file of the test's own.
type disk struct {
	t           *testing.T
	image, root string
}

func newDisk(t *testing.T, size int64) *disk {
	if os.Geteuid() != 0 {
		t.Fatal("these tests mount a loop device, so they need root")
	}
	dir := t.TempDir()
	d := &disk{t: t, image: filepath.Join(dir, "image"), root: filepath.Join(dir, "mount")}
	must(t, os.Mkdir(d.root, dirMode))
	must(t, os.WriteFile(d.image, nil, fileMode))
	must(t, os.Truncate(d.image, size))
	testkit.Run(d.t, "mkfs.ext4", "-q", "-b", "4096", "-m", "0", d.image)
	d.mount()
	t.Cleanup(func() { testkit.Run(d.t, "umount", d.root) })
	return d
}

// mount keeps the journal from committing by itself, which would hide a missing sync.
func (d *disk) mount() {
	testkit.Run(d.t, "mount", "-o", "loop,commit=300,noauto_da_alloc", d.image, d.root)
}

// cutPower stops the file system at once, and drops all that was not synced.
func (d *disk) cutPower() {
	const shutDown, noLogFlush = 0x8004587d, 2 // EXT4_IOC_SHUTDOWN, EXT4_GOING_FLAGS_NOLOGFLUSH
	root, err := os.Open(d.root)
	must(d.t, err)
	var mounted, outside unix.Stat_t
	must(d.t, unix.Fstat(int(root.Fd()), &mounted))
	must(d.t, unix.Stat(filepath.Dir(d.root), &outside))
	if mounted.Dev == outside.Dev {
		d.t.Fatal("the image is not mounted, so this would stop the machine's own file system")
	}
	must(d.t, unix.IoctlSetPointerInt(int(root.Fd()), shutDown, noLogFlush))
	must(d.t, root.Close())
}

func (d *disk) restart() {
	testkit.Run(d.t, "umount", d.root)
	d.mount()
}

// cutUnderLoad cuts the power after some acknowledgements, and adds all there were to acknowledged.
func (d *disk) cutUnderLoad(s *Bolt, events int, acknowledged acknowledgements) {
	var mu sync.Mutex
	var wg sync.WaitGroup
	enough := make(chan struct{})
	for range 8 {
		wg.Go(func() {
			_ = churn(s, func(id uuid.UUID, event string) {
				mu.Lock()
				defer mu.Unlock()
				acknowledged[id] = event
				if events--; events == 0 {
					close(enough)
				}
			})
		})
	}
	testkit.Receive(d.t, "the load", enough)
	d.cutPower()
	wg.Wait()
	_ = s.Close() // The disk is gone.
	d.restart()
}

func TestPowerLossLosesNothingAcknowledged(t *testing.T) {
	d := newDisk(t, 256<<20)
	dir, acknowledged := filepath.Join(d.root, "data"), acknowledgements{}
	for round := range 20 {
		d.cutUnderLoad(openAt(t, dir, realHooks()), 1+round*round*23, acknowledged)
		s := openAt(t, dir, realHooks())
		if broken := acknowledged.broken(t, s); broken > 0 {
			t.Fatalf("cut %d: %d of %d jobs are not as acknowledged", round, broken, len(acknowledged))
		}
		wantSound(t, s, dir)
	}
	t.Logf("20 cuts, %d jobs, none lost", len(acknowledged))
}

func TestPowerLossKeepsANewDirectory(t *testing.T) {
	d := newDisk(t, 64<<20)
	dir := filepath.Join(d.root, "all", "new", "data")
	s := openAt(t, dir, realHooks())
	id := submit(t, s, one("s", "the very first"))
	d.cutPower()
	_ = s.Close() // The disk is gone.
	d.restart()
	wantState(t, openAt(t, dir, realHooks()), id, Pending)
}

func TestPowerLossKeepsWhatTheToolsWrote(t *testing.T) {
	d := newDisk(t, 64<<20)
	dir, backup, restored := filepath.Join(d.root, "data"), filepath.Join(d.root, "backup"), filepath.Join(d.root, "new", "data")
	s := openAt(t, dir, realHooks())
	submitMany(t, s, "s", 1000)
	must(t, s.Close())
	for _, step := range []struct {
		wrote string
		tool  func() error
	}{
		{dir, func() error { return errorOf(Compact(t.Context(), dir, nil)) }},
		{backup, func() error { return errorOf(Backup(t.Context(), dir, backup, false, nil)) }},
		{restored, func() error { _, _, err := Restore(t.Context(), backup, restored, false, nil); return err }},
	} {
		must(t, step.tool())
		d.cutPower()
		d.restart()
		testkit.Same(t, wantSound(t, nil, step.wrote).Jobs, 1000)
	}
}

// This shows that the tests above can fail.
func TestPowerLossIsNoticedWithoutSyncs(t *testing.T) {
	d := newDisk(t, 64<<20)
	dir, acknowledged := filepath.Join(d.root, "data"), acknowledgements{}
	s := openAt(t, dir, realHooks())
	must(t, s.writeOne(t.Context(), op{run: func(*txn) error {
		s.db.NoSync = true
		return nil
	}}))
	d.cutUnderLoad(s, 500, acknowledged)
	s, err := Open(t.Context(), dir, Options{})
	if err != nil {
		t.Logf("the file is unusable: %v", err)
		return
	}
	broken := acknowledged.broken(t, s)
	must(t, s.Close())
	if t.Logf("%d of %d jobs are not as acknowledged", broken, len(acknowledged)); broken == 0 {
		t.Error("nothing was lost, so the power cut proves nothing")
	}
}

func TestRealFullDisk(t *testing.T) {
	d := newDisk(t, 16<<20)
	other, dir := filepath.Join(d.root, "other"), filepath.Join(d.root, "data")
	must(t, os.WriteFile(other, make([]byte, 6<<20), fileMode))
	s := openAt(t, dir, realHooks())
	checkFullDisk(t, s)
	must(t, s.Close())

	s = openAt(t, dir, realHooks())
	fillUp(t, s)
	must(t, os.Remove(other))
	testkit.Until(t, "the store finds the new room", func() bool { return s.Writable(t.Context()) == nil })
	submit(t, s, one("s", string(make([]byte, 1<<20))))
	wantSound(t, s, dir)
}
