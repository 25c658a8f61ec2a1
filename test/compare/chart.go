package main

import (
	"bytes"
	"fmt"
	"html"
	"slices"
)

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
