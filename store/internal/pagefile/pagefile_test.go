package pagefile

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// sample is a file from bbolt with an inline bucket, branches, overflow and free pages.
func sample(t testing.TB) (file []byte, values map[string]string) {
	path := filepath.Join(t.TempDir(), "db")
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{PageSize: minPageSize, NoSync: true, NoGrowSync: true})
	testkit.Must(t, err)
	values = map[string]string{}
	for bucket, shape := range map[string]struct{ count, size int }{"inline": {2, 1}, "deep": {90, 30}, "large": {1, 2500}} {
		testkit.Must(t, db.Update(func(tx *bbolt.Tx) error {
			b, err := tx.CreateBucket([]byte(bucket))
			for i := 0; i < shape.count && err == nil; i++ {
				key, value := fmt.Sprint(i), bytes.Repeat([]byte{byte(i)}, shape.size)
				values[bucket+"/"+key] = string(value)
				err = b.Put([]byte(key), value)
			}
			return err
		}))
	}
	testkit.Must(t, db.Close())
	file, err = os.ReadFile(path)
	testkit.Must(t, err)
	return file, values
}

func walkAll(t testing.TB, file []byte) (values map[string]string, problems error) {
	f, err := Open(bytes.NewReader(file), int64(len(file)))
	if err != nil {
		return nil, err
	}
	values = map[string]string{}
	testkit.Must(t, f.Walk(t.Context(), func(bucket, key, value []byte) error {
		values[string(bucket)+"/"+string(key)] = string(value)
		return nil
	}, func(err error) { problems = errors.Join(problems, err) }))
	return values, problems
}

func TestReadsWhatBboltWrote(t *testing.T) {
	file, want := sample(t)
	if got, err := walkAll(t, file); err != nil || !maps.Equal(got, want) {
		t.Fatalf("read %d of %d values: %v", len(got), len(want), err)
	}
}

func TestALoopIsReportedAndTheRestIsRead(t *testing.T) {
	file, want := sample(t)
	for id := 2; id < len(file)/minPageSize; id++ {
		if p := page(file[id*minPageSize:]); p.kind() == branchPage {
			order.PutUint64(p[headerSize+8:], uint64(id))
		}
	}
	if got, err := walkAll(t, file); err == nil || len(got) < len(want)/2 {
		t.Fatalf("read %d of %d values: %v", len(got), len(want), err)
	}
}

// A file in which Walk finds no fault must pass bbolt's own walk.
func FuzzWalk(f *testing.F) {
	sound, _ := sample(f)
	for at := 0; at < len(sound); at += minPageSize {
		for _, field := range []int{0, 8, 10, 12, 16, 20, 24} {
			f.Add(uint(at+field), []byte{3})
		}
	}
	f.Fuzz(func(t *testing.T, at uint, damage []byte) {
		file := bytes.Clone(sound)
		copy(file[at%uint(len(file)):], damage)
		if _, problems := walkAll(t, file); problems != nil {
			return
		}
		path := filepath.Join(t.TempDir(), "db")
		testkit.Must(t, os.WriteFile(path, file, 0o600))
		db, err := bbolt.Open(path, 0o600, &bbolt.Options{NoFreelistSync: true, NoSync: true, NoGrowSync: true})
		testkit.Must(t, err)
		testkit.Must(t, errors.Join(db.Update(func(*bbolt.Tx) error { return nil }), db.Close()))
		db, err = bbolt.Open(path, 0o600, &bbolt.Options{NoFreelistSync: true}) // With no list, it walks.
		testkit.Must(t, err)
		testkit.Must(t, db.Close())
	})
}
