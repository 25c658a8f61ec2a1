package jobframe

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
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
		Failure{Reason: "busy", HasDelay: true}.Frames(),
		Snooze(time.Minute),
		{[]byte(snoozeMark), []byte("soon")},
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

		sent := Envelope{Attempt: len(frames), Checkpoint: strings.ToValidUTF8(string(joined), "?")}
		copy(sent.ID[:], joined)
		sent.Ticket, sent.Meta = wire.Ticket{ID: wire.ID(sent.ID), Token: 7}, wire.NewMeta(map[string]string{"order": `"17"`})
		if e, body, ok := Unwrap(Wrap(sent, frames)); !ok || e != sent || !testkit.SameFrames(body, frames) {
			t.Errorf("%v came back as %v and %q", sent, e, body)
		}

		marked := len(frames) == 2 && slices.Contains([]string{retryMark, failMark, snoozeMark}, string(frames[0]))
		failure, failed := ParseFailure(frames)
		if _, snoozed := ParseSnooze(frames); failed && snoozed || marked != (failed || snoozed) {
			t.Errorf("parsed as %+v, failed %v, snoozed %v", failure, failed, snoozed)
		}
		if again, _ := ParseFailure(failure.Frames()); again != failure {
			t.Errorf("%+v came back as %+v", failure, again)
		}
	})
}

func TestWhatOlderPeersRead(t *testing.T) {
	testkit.Same(t, string(Envelope{ID: uuid.UUID{15: 1}, Attempt: 2}.Header()), `{"uuid":"00000000000000000000000000000001","attempt":2}`)
	retry := Failure{Reason: "busy", Delay: 5 * time.Second, HasDelay: true}
	testkit.Same(t, strings.Join(testkit.Strings(retry.Frames()), "|"), "\x00TITANIC-RETRY|busy\x00after 5s")
	parsed, _ := ParseFailure(retry.Frames())
	testkit.Same(t, parsed, retry)
	delay, _ := ParseSnooze(testkit.Frames("\x00TITANIC-SNOOZE", "7d"))
	testkit.Same(t, delay, 7*24*time.Hour)
}
