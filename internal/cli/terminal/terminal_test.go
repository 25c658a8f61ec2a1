package terminal

import (
	"bytes"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

func TestEscape(t *testing.T) {
	for text, want := range map[string]string{
		`größe "x" C:\dir 日本 👩‍💻`: `größe "x" C:\dir 日本 👩‍💻`,
		"\x1b[2J\a":               `\x1b[2J\a`,
		"a\r\n\tb\x7f":            `a\r\n\tb\x7f`,
		"\u009b\u202e\u2028":      `\u009b\u202e\u2028`,
		"\xff\xc3\ufffd":          `\xff\xc3` + "\ufffd",
	} {
		if got := Escape(text); got != want {
			t.Errorf("Escape(%q) = %q, want %q", text, got, want)
		}
	}
	if got := EscapeLines("a\r\nb\rc\n"); got != "a\nb\\rc\n" {
		t.Errorf("EscapeLines gave %q", got)
	}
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
	if n, err := bar.Write([]byte("abc")); n != 3 || err != nil {
		t.Errorf("Write gave %d, %v", n, err)
	}
	if bar.Clear(); out.Len() > 0 {
		t.Errorf("wrote %q", &out)
	}
}
