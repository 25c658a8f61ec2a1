// Package terminal shows text and progress to a person.
package terminal

import (
	"io"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

// IsTerminal reports whether w is a terminal.
func IsTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// Escape makes text safe to print as part of one line. Control characters,
// marks that reorder text and bytes that are not UTF-8 become Go escapes.
func Escape(text string) string {
	var safe strings.Builder
	for len(text) > 0 {
		r, size := utf8.DecodeRuneInString(text)
		if r == utf8.RuneError && size == 1 || unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp) {
			quoted := strconv.QuoteToASCII(text[:size])
			safe.WriteString(quoted[1 : len(quoted)-1])
		} else {
			safe.WriteString(text[:size])
		}
		text = text[size:]
	}
	return safe.String()
}

// EscapeLines is Escape that keeps line breaks.
func EscapeLines(text string) string {
	lines := strings.Split(strings.ReplaceAll(text, "\r\n", "\n"), "\n")
	for i, line := range lines {
		lines[i] = Escape(line)
	}
	return strings.Join(lines, "\n")
}

// Unit is what a Progress counts.
type Unit int

// The units.
const (
	Items Unit = iota
	Bytes
)

// Progress is a progress bar. It draws only on a terminal, is safe for
// concurrent use, and ignores errors: a bar must not fail the work it shows.
type Progress struct {
	out io.Writer
	bar *progressbar.ProgressBar // nil unless out is a terminal
}

// NewProgress starts a bar on out. A total of zero or less is unknown.
func NewProgress(out io.Writer, label string, total int64, unit Unit) *Progress {
	if !IsTerminal(out) {
		return &Progress{}
	}
	if total <= 0 {
		total = -1
	}
	return &Progress{out: out, bar: progressbar.NewOptions64(total,
		progressbar.OptionSetWriter(out),
		progressbar.OptionSetDescription(Escape(label)),
		progressbar.OptionShowBytes(unit == Bytes),
		progressbar.OptionUseIECUnits(true),
		progressbar.OptionShowCount(),
		progressbar.OptionSetWidth(20),
		progressbar.OptionSetSpinnerChangeInterval(0), // no goroutine of its own
		progressbar.OptionThrottle(100*time.Millisecond),
		progressbar.OptionSetRenderBlankState(true),
		progressbar.OptionClearOnFinish(),
	)}
}

// Add counts n more.
func (p *Progress) Add(n int64) {
	if p.bar != nil {
		_ = p.bar.Add64(n)
	}
}

// Set moves the bar to done out of total. It fits callbacks that report both.
func (p *Progress) Set(done, total int64) {
	if p.bar == nil {
		return
	}
	if total > 0 && total != p.bar.GetMax64() {
		p.bar.ChangeMax64(total)
	}
	_ = p.bar.Set64(done)
}

// Clear erases the bar, so that a line can be printed or the work can end.
// Further progress draws it again.
func (p *Progress) Clear() {
	if p.bar != nil {
		_, _ = io.WriteString(p.out, "\r\x1b[K")
	}
}
