package terminal

import (
	"bytes"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		`größe "x" C:\dir 日本 👩‍💻`: `größe "x" C:\dir 日本 👩‍💻`,
		"\x1b[2J\a":               `\x1b[2J\a`,
		"a\r\n\tb\x7f":            `a\r\n\tb\x7f`,
		"\u009b\u202e\u2028":      `\u009b\u202e\u2028`,
		"\xff\xc3\ufffd":          `\xff\xc3` + "\ufffd",
	} {
		testkit.Same(t, Escape(text), want)
	}
	testkit.Same(t, EscapeLines("a\r\nb\rc\n"), "a\nb\\rc\n")
}

func FuzzEscape(f *testing.F) {
	f.Add("a\x1b\xff\u0085")
	f.Fuzz(func(t *testing.T, text string) {
		if got := Escape(text); !utf8.ValidString(got) || strings.ContainsFunc(got, unicode.IsControl) {
			t.Fatalf("Escape(%q) = %q", text, got)
		}
	})
}

func TestProgressIsSilentOffATerminal(t *testing.T) {
	var out bytes.Buffer
	bar := NewProgress(&out, "copying", 10, Bytes)
	bar.Add(1)
	bar.Set(5, 20)
	bar.Clear()
	testkit.Same(t, out.String(), "")
}
