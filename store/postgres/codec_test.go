package postgres

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/store"
)

func FuzzFrames(f *testing.F) {
	f.Add([]byte("\x02ab\x00"))
	f.Add([]byte("\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01"))
	f.Fuzz(func(t *testing.T, data []byte) {
		id := uuid.UUID{1}
		frames := bytes.Split(data, []byte{0})
		if got, ok := decodeFrames(id, encodeFrames(id, frames)); !ok || !slices.EqualFunc(got, frames, bytes.Equal) {
			t.Fatalf("%q came back as %q", frames, got)
		}
		if got, _ := decodeFrames(id, append(binary.BigEndian.AppendUint32(nil, checksum(id, data)), data...)); mdp.Size(got) > int64(len(data)) {
			t.Fatalf("%q came out of %q", got, data)
		}
	})
}

func FuzzEvents(f *testing.F) {
	f.Add("not base64")
	f.Add(strings.Repeat("s", maxPayload))
	f.Add((&events{ended: []uuid.UUID{{1}}, changed: []jobRef{{uuid.UUID{2}, echo}}, renewNow: true}).payloads(uuid.Max)[0])
	f.Fuzz(func(t *testing.T, text string) {
		parseEvents(text)
		sent := events{ready: map[string]bool{text: true}, changed: slices.Repeat([]jobRef{{uuid.Max, text}}, 3)}
		items, missed := 0, false
		for _, payload := range sent.payloads(uuid.Max) {
			sender, got := parseEvents(payload)
			if len(payload) >= 8000 || sender != uuid.Max || slices.ContainsFunc(got.changed, func(job jobRef) bool { return job != sent.changed[0] }) {
				t.Fatalf("bad payload %q", payload)
			}
			items, missed = items+got.size(), missed || got.missed
		}
		if items != sent.size() && !missed {
			t.Fatalf("%d items of %d came through", items, sent.size())
		}
	})
}

func FuzzCursor(f *testing.F) {
	f.Add(startOf(1, echo).cursor(store.Filter{}), int64(-1))
	f.Fuzz(func(t *testing.T, text string, number int64) {
		_, _ = parseCursor(store.Filter{Cursor: text})
		want, filter := position{2, text, number, -number}, store.Filter{Service: text}
		filter.Cursor = want.cursor(filter)
		got, err := parseCursor(filter)
		testkit.Must(t, err)
		testkit.Same(t, got, want)
	})
}
