package wire

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

const (
	day = 24 * time.Hour
	// Stores keep times as 64-bit nanoseconds, which end in 2262.
	maxDuration = 100 * 365 * day
)

var (
	durationPart = regexp.MustCompile(`^(\d+\.?\d*|\.\d+)\s*(\pL+)\s*`)
	// A lone "M" is not here: it might mean months.
	durationUnits = map[string]time.Duration{
		"ns": time.Nanosecond, "us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "ms": time.Millisecond,
		"s": time.Second, "sec": time.Second, "secs": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "mins": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour, "hours": time.Hour, "d": day, "day": day, "days": day,
	}
)

// ParseDuration reads what time.ParseDuration does, and also spaces, days and
// units in full: "1h 30m", "7d", "10 seconds". It refuses a negative duration.
func ParseDuration(text string) (time.Duration, error) {
	rest := strings.TrimSpace(text)
	if d, err := time.ParseDuration(rest); err == nil && d >= 0 && d <= maxDuration {
		return d, nil // quicker, and exact to the nanosecond
	}
	if rest != "" && strings.Trim(rest, "0123456789.") == "" {
		return 0, fmt.Errorf("%.64q has no unit; write %.64ss for seconds, or use ms, m, h or d", text, rest)
	}
	var total time.Duration
	for {
		part := durationPart.FindStringSubmatch(rest)
		if part == nil || part[2] == "M" || durationUnits[strings.ToLower(part[2])] == 0 {
			return 0, fmt.Errorf("%.64q is not a duration; write one such as 500ms, 90s, 10m, 1h30m or 7d", text)
		}
		number, _ := strconv.ParseFloat(part[1], 64) // too many digits give +Inf
		span := math.Round(number * float64(durationUnits[strings.ToLower(part[2])]))
		if span > float64(maxDuration-total) {
			return 0, fmt.Errorf("%.64q is over 100 years", text)
		}
		total += time.Duration(span)
		if rest = rest[len(part[0]):]; rest == "" {
			return total, nil
		}
	}
}

// DurationText writes a duration as an option's value, and zero as no value.
func DurationText(d time.Duration) string {
	if d == 0 {
		return ""
	}
	return d.String()
}
