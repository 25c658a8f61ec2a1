package main

import (
	"fmt"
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

func (t *trial) values(f figure) []float64 {
	var values []float64
	for _, round := range t.rounds {
		if value, ok := round[f]; ok {
			values = append(values, value)
		}
	}
	return values
}

// value takes each ratio within one round, where the machine's mood cancels out.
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
