package terminal

import (
	"io"
	"time"

	"github.com/schollz/progressbar/v3"
)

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

// Write counts the bytes of data, for io.TeeReader and io.MultiWriter.
func (p *Progress) Write(data []byte) (int, error) {
	p.Add(int64(len(data)))
	return len(data), nil
}

// Clear erases the bar, so that a line can be printed or the work can end.
// Further progress draws it again.
func (p *Progress) Clear() {
	if p.bar != nil {
		_, _ = io.WriteString(p.out, "\r\x1b[K")
	}
}
