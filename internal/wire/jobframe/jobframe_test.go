package jobframe

import (
	"bytes"
	"slices"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
)

// FuzzFrames takes frames that are joined by newlines.
func FuzzFrames(f *testing.F) {
	for _, frames := range [][][]byte{
		Wrap(Envelope{ID: uuid.UUID{1, 2, 3}, Attempt: 2}, [][]byte{[]byte("body"), nil}),
		Wrap(Envelope{}, nil),
		{[]byte(jobMark), []byte(`{"uuid":"short","attempt":1}`)},
		{[]byte(jobMark)},
		Failure{Reason: "later"}.Frames(),
		Failure{Permanent: true}.Frames(),
		append(Failure{}.Frames(), nil),
	} {
		f.Add(bytes.Join(frames, []byte("\n")))
	}
	f.Fuzz(func(t *testing.T, joined []byte) {
		frames := bytes.Split(joined, []byte("\n"))

		switch e, body, ok := Unwrap(frames); {
		case !ok && (e != Envelope{} || !testkit.SameFrames(body, frames)):
			t.Errorf("a request with no envelope came back as %v and %q", e, body)
		case ok && (string(frames[0]) != jobMark || e.Attempt < 1 || !testkit.SameFrames(body, frames[2:])):
			t.Errorf("unwrapped to %v and %q", e, body)
		}

		sent := Envelope{Attempt: len(frames)}
		copy(sent.ID[:], joined)
		if e, body, ok := Unwrap(Wrap(sent, frames)); !ok || e != sent || !testkit.SameFrames(body, frames) {
			t.Errorf("%v came back as %v and %q", sent, e, body)
		}

		marked := len(frames) == 2 && slices.Contains([]string{retryMark, failMark}, string(frames[0]))
		if failure, ok := ParseFailure(frames); ok != marked || ok && !testkit.SameFrames(failure.Frames(), frames) {
			t.Errorf("parsed as %+v, %v", failure, ok)
		}
	})
}
