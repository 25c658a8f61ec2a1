package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/titanic/titanic/internal/testing/testkit"
)

var must, wantIs, wantError = testkit.Must, testkit.WantIs, testkit.WantError

func errorOf[T any](_ T, err error) error { return err }

func pathIn(dir string) string { return filepath.Join(dir, fileName) }

func openAt(t testing.TB, dir string, h hooks) *Bolt {
	t.Helper()
	s, err := open(context.Background(), dir, Options{Log: testkit.Log(t)}, h)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func openNew(t testing.TB, h hooks) (s *Bolt, dir string) {
	dir = t.TempDir()
	return openAt(t, dir, h), dir
}

// storedJobs returns a stopped store with numbered jobs of the service "s".
func storedJobs(t testing.TB, jobs int) (dir string, ids []uuid.UUID) {
	s, dir := openNew(t, realHooks())
	ids = submitMany(t, s, "s", jobs)
	must(t, s.Close())
	return dir, ids
}

func one(service, body string) Submission {
	return Submission{Service: service, Bodies: [][][]byte{{[]byte(body)}}}
}

func trySubmit(s *Bolt, submission Submission) (uuid.UUID, error) {
	receipt := s.Submit(context.Background(), []Submission{submission})[0]
	if receipt.Err != nil {
		return uuid.Nil, receipt.Err
	}
	return receipt.IDs[0], nil
}

func submit(t testing.TB, s *Bolt, submission Submission) uuid.UUID {
	t.Helper()
	id, err := trySubmit(s, submission)
	must(t, err)
	return id
}

// submitMany stores jobs whose bodies are numbered.
func submitMany(t testing.TB, s *Bolt, service string, jobs int) []uuid.UUID {
	t.Helper()
	batch := Submission{Service: service}
	for i := range jobs {
		batch.Bodies = append(batch.Bodies, [][]byte{numbered(i)})
	}
	receipt := s.Submit(t.Context(), []Submission{batch})[0]
	must(t, receipt.Err)
	return receipt.IDs
}

func numbered(i int) []byte { return fmt.Appendf(nil, "job %06d %100s", i, "") }

func succeed(t testing.TB, s *Bolt, id uuid.UUID, reply string) {
	t.Helper()
	must(t, s.Settle(t.Context(), []Outcome{{ID: id, Reply: testkit.Frames(reply)}}))
}

func claimAll(t testing.TB, s *Bolt, service string) (ids []uuid.UUID) {
	t.Helper()
	claims, err := s.Claim(t.Context(), service, 1<<20, 1<<30)
	must(t, err)
	for _, c := range claims {
		ids = append(ids, c.Job.ID)
	}
	return ids
}

func wantClaims(t testing.TB, s *Bolt, service string, want ...uuid.UUID) {
	t.Helper()
	testkit.Same(t, claimAll(t, s, service), want)
}

func wantState(t testing.TB, s *Bolt, id uuid.UUID, want State) Job {
	t.Helper()
	job, _, err := s.Reply(t.Context(), id)
	must(t, err)
	if job.State != want {
		t.Fatalf("the job is %s (%q), want %s", job.State, job.LastError, want)
	}
	return job
}

func totalJobs(t testing.TB, s *Bolt) (total int64) {
	t.Helper()
	services, err := s.Services(t.Context())
	must(t, err)
	for _, service := range services {
		total += service.Counts.Total()
	}
	return total
}

// wantSound closes the store, if one is given, and checks its file.
func wantSound(t testing.TB, s *Bolt, path string) Report {
	t.Helper()
	if s != nil {
		must(t, s.Close())
	}
	report, err := Check(t.Context(), path, nil)
	if err != nil {
		t.Fatalf("%v: %q", err, report.Problems)
	}
	return report
}

func readFile(t testing.TB, path string) []byte { return []byte(testkit.ReadFile(t, path)) }

// dirWith returns a new directory with a data file.
func dirWith(t testing.TB, data []byte) string {
	dir := t.TempDir()
	must(t, os.WriteFile(pathIn(dir), data, fileMode))
	return dir
}

// editFile changes the bytes of a data file in place.
func editFile(t testing.TB, dir string, edit func(data []byte) []byte) {
	t.Helper()
	must(t, os.WriteFile(pathIn(dir), edit(readFile(t, pathIn(dir))), fileMode))
}

// flipIn damages every copy of a text in a data file.
func flipIn(t testing.TB, dir, text string) {
	t.Helper()
	editFile(t, dir, func(data []byte) []byte {
		if !bytes.Contains(data, []byte(text)) {
			t.Fatalf("%q is not in the file", text)
		}
		return bytes.ReplaceAll(data, []byte(text), append([]byte{text[0] ^ 1}, text[1:]...))
	})
}

// editTables changes a stopped store through bbolt.
func editTables(t testing.TB, dir string, options *bbolt.Options, edit func(*bbolt.Tx) error) {
	t.Helper()
	db, err := bbolt.Open(pathIn(dir), fileMode, options)
	must(t, err)
	must(t, errors.Join(db.Update(edit), db.Close()))
}

// dropFreeList leaves the file as a crash may.
func dropFreeList(t testing.TB, dir string) {
	editTables(t, dir, &bbolt.Options{NoFreelistSync: true}, func(*bbolt.Tx) error { return nil })
}
