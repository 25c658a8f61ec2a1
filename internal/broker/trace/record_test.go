package trace

import (
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestLines(t *testing.T) {
	long := strings.Repeat("x", maxFrameSize)
	for want, frames := range map[string][]string{
		`<- 0001 client REQUEST "s" ["a" ""]`:                                         {"\x00\x01", "", "MDPC01", "s", "a", ""},
		`<- "w" worker READY "\x1b[2J"`:                                               {"w", "", "MDPW01", "\x01", "\x1b[2J"},
		`<- "w" worker REPLY for 1b ["\u202e\n"]`:                                     {"w", "", "MDPW01", "\x03", "\x1b", "", "\u202e\n"},
		`<- "w" worker HEARTBEAT`:                                                     {"w", "", "MDPW01", "\x04"},
		`<- "c" MALFORMED ["x"]`:                                                      {"c", "x"},
		`<- "c" client REQUEST "s" ["` + long + `"] ... (4 frames, 264 bytes in all)`: {"c", "", "MDPC01", "s", long + "y"},
	} {
		at := time.Date(2026, 1, 2, 3, 4, 5, 6000, time.Local)
		records, err := decode(appendRecord([]byte(header), 1, at, true, testkit.Frames(frames...)))
		testkit.Must(t, err)
		testkit.Same(t, records[0].String(), "03:04:05.000006 "+want)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(appendRecord([]byte(header), 1, time.Now(), true, testkit.Frames("w", "", "MDPW01", "\x03", "c", "", "\x1b")))
	f.Add([]byte(header + "\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		records, _ := decode(data)
		for _, r := range records {
			if line := r.String(); line != terminal.Escape(line) {
				t.Errorf("%q is not safe to print", line)
			}
		}
	})
}
