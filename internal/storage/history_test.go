package storage

import (
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"
)

func TestShortenKeepsBothEndsAndWholeCharacters(t *testing.T) {
	const limit = 64
	for _, filler := range []string{"x", "é", "€", "𝄞"} {
		for n := range 200 {
			text := "start" + strings.Repeat(filler, n) + "end"
			short := Shorten(text, limit)
			head, rest, cut := strings.Cut(short, " [... ")
			count, tail, _ := strings.Cut(rest, " bytes cut ...] ")
			if len(short) > limit || !utf8.ValidString(short) || cut != (len(text) > limit) || !strings.HasPrefix(short, "start") ||
				!strings.HasSuffix(short, "end") || cut && count != fmt.Sprint(len(text)-len(head)-len(tail)) {
				t.Fatalf("%q became %q", text, short)
			}
		}
	}
}

func TestHistorySurvivesItsFrames(t *testing.T) {
	history := []PastAttempt{
		{Attempt: 1, Token: 1 << 63, Worker: "w\xff", StartedAt: time.UnixMicro(-5), EndedAt: time.UnixMicro(7), Result: ResultRetry, Error: "\x00"},
		{},
	}
	frames := HistoryFrames(history)
	if got, ok := ParseHistory(frames); !ok || !reflect.DeepEqual(got, history) {
		t.Errorf("it came back as %+v", got)
	}
	for _, bad := range [][][]byte{frames[1:5], frames[:3]} {
		if _, ok := ParseHistory(bad); ok {
			t.Errorf("%q was taken for a history", bad)
		}
	}
}
