package main

import (
	"bytes"
	"fmt"
	"html"
	"io"
	"math"
	"os"
	"runtime"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

// median is NaN for no values.
func median(values []float64) float64 {
	if len(values) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (t *trial) values(f figure) (values []float64) {
	for _, round := range t.rounds {
		if value, ok := round[f]; ok {
			values = append(values, value)
		}
	}
	return values
}

// value takes each ratio within one round, so that drift in the machine's speed cancels out.
func (t target) value() float64 {
	values := t.of.values(t.figure)
	if t.over != nil {
		for i, divisor := range t.over.values(t.figure) {
			values[i] /= divisor
		}
	}
	return median(values)
}

func (t target) verdict() (goal, met string) {
	value, ok := t.value(), false
	switch {
	case t.least > 0:
		goal, ok = fmt.Sprint("at least ", t.least), value >= t.least
	case t.most > 0:
		goal, ok = fmt.Sprint("at most ", t.most), value <= t.most
	default:
		return "", ""
	}
	switch {
	case math.IsNaN(value):
		return goal, "not measured"
	case ok:
		return goal, "yes"
	}
	return goal, "no"
}

// number keeps about three digits, as the rest are noise.
func number(value float64) string {
	switch {
	case math.IsNaN(value):
		return ""
	case value < 10:
		return fmt.Sprintf("%.2f", value)
	case value < 100:
		return fmt.Sprintf("%.1f", value)
	}
	unit := math.Pow10(int(math.Log10(value)) - 2)
	return humanize.Comma(int64(math.Round(value/unit) * unit))
}

func writeTables(w io.Writer, trials []*trial, targets []target) {
	fmt.Fprintln(w, "| Work | Server | Jobs/s | Range | p50 (ms) | p99 (ms) | Memory (MB) |")
	fmt.Fprintln(w, "|---|---|--:|--:|--:|--:|--:|")
	for i, t := range trials {
		work, spread := t.work, ""
		if i > 0 && trials[i-1].work == work {
			work = ""
		}
		if rates := t.values(rate); len(rates) > 1 {
			spread = number(slices.Min(rates)) + "-" + number(slices.Max(rates))
		}
		cell := func(f figure) string { return number(median(t.values(f))) }
		fmt.Fprintf(w, "| %s | %s | %s | %s | %s | %s | %s |\n", work, t.server, cell(rate), spread, cell(p50), cell(p99), cell(memory))
	}
	if len(targets) == 0 {
		return
	}
	fmt.Fprintln(w, "\n| Comparison | Measured | Target | Met |")
	fmt.Fprintln(w, "|---|--:|---|---|")
	for _, t := range targets {
		goal, met := t.verdict()
		fmt.Fprintf(w, "| %s | %s | %s | %s |\n", t.text, number(t.value()), goal, met)
	}
}

func machine() string {
	text := fmt.Sprintf("%d cores, %s/%s, %s", runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, runtime.Version())
	info, _ := os.ReadFile("/proc/cpuinfo") // other systems go without the model
	for line := range strings.Lines(string(info)) {
		if name, model, _ := strings.Cut(line, ":"); strings.TrimSpace(name) == "model name" {
			return strings.TrimSpace(model) + ", " + text
		}
	}
	return text
}

const (
	chartWidth = 720
	margin     = 20
	barsLeft   = 240
	barsWidth  = 390
	lineHeight = 24
)

// The chart brings its own background, so it stays readable on a page whose
// theme is not the system's.
const chartStyle = `<style>
text { font: 13px system-ui, sans-serif; fill: #1f2328 }
.title { font-weight: 600; font-size: 14px }
.back { fill: #ffffff; stroke: #d1d9e0 } .ours { fill: #0969da } .theirs { fill: #8c959f }
@media (prefers-color-scheme: dark) {
text { fill: #e6edf3 } .back { fill: #0d1117; stroke: #3d444d } .ours { fill: #4493f8 } .theirs { fill: #6e7681 }
}
</style>`

// chart draws the rates of each kind of work that has several servers to
// compare, on a scale of its own that starts at zero.
func chart(trials []*trial) []byte {
	var shapes bytes.Buffer
	y := 0
	for rest := trials; len(rest) > 0; {
		end := slices.IndexFunc(rest, func(t *trial) bool { return t.work != rest[0].work })
		if end < 0 {
			end = len(rest)
		}
		if end > 1 && len(rest[0].values(rate)) > 0 {
			y = drawPanel(&shapes, rest[:end], y)
		}
		rest = rest[end:]
	}
	height := y + margin
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img">
<title>Jobs a second, by work and server</title>
%s
<rect class="back" x="0.5" y="0.5" width="%d" height="%d" rx="6"/>
%s</svg>
`, chartWidth, height, chartStyle, chartWidth-1, height-1, shapes.Bytes())
}

// drawPanel draws below y, and returns its own bottom.
func drawPanel(svg *bytes.Buffer, trials []*trial, y int) int {
	y += lineHeight + margin/2
	fmt.Fprintf(svg, `<text class="title" x="%d" y="%d">%s (jobs/s)</text>`+"\n", margin, y, html.EscapeString(trials[0].work))
	var top float64
	for _, t := range trials {
		top = max(top, median(t.values(rate)))
	}
	for _, t := range trials {
		y += lineHeight
		value, class := median(t.values(rate)), "theirs"
		if t.ours {
			class = "ours"
		}
		width := max(1, int(barsWidth*value/top))
		fmt.Fprintf(svg, `<text x="%d" y="%d">%s</text>`, margin, y, html.EscapeString(t.server))
		fmt.Fprintf(svg, `<rect class="%s" x="%d" y="%d" width="%d" height="16" rx="2"/>`, class, barsLeft, y-13, width)
		fmt.Fprintf(svg, `<text x="%d" y="%d">%s</text>`+"\n", barsLeft+width+8, y, number(value))
	}
	return y
}
