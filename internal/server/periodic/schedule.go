package periodic

import (
	"errors"
	"fmt"
	"strings"
	"time"
	_ "time/tzdata" // containers often have no zone files

	"github.com/robfig/cron/v3"

	"github.com/titanic/titanic/internal/wire"
)

// Schedule says when a job is due. Its ticks depend on nothing but its text,
// so every server and every restart finds the same ones.
type Schedule struct {
	text  string
	zone  *time.Location
	every time.Duration      // for @every
	spec  *cron.SpecSchedule // otherwise; in UTC, to be given wall-clock times
	days  *days              // narrow spec, unless it is a name such as @daily
}

var parser = cron.NewParser(cron.SecondOptional | cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.Descriptor)

// ParseSchedule reads a cron expression for an IANA time zone. An empty zone
// is UTC, unless the expression starts with CRON_TZ=ZONE.
func ParseSchedule(expression, zone string) (Schedule, error) {
	fields := strings.Fields(expression)
	if len(fields) > 0 {
		if name, inline, _ := strings.Cut(fields[0], "="); name == "CRON_TZ" || name == "TZ" {
			if zone != "" && zone != inline {
				return Schedule{}, fmt.Errorf("the time zone is both %q and %q; give one", zone, inline)
			}
			zone, fields = inline, fields[1:]
		}
	}
	location, err := time.LoadLocation(zone)
	if err != nil || zone == "Local" { // servers that share a store must agree on the zone
		return Schedule{}, fmt.Errorf("unknown time zone %q; write a name such as Europe/Berlin or UTC", zone)
	}
	s := Schedule{text: strings.Join(fields, " "), zone: location}
	if err := s.parse(fields); err != nil {
		return Schedule{}, fmt.Errorf(`%q is not a schedule: %w; write minute, hour, day, month and weekday, as in "30 2 * * mon-fri", or @daily, or "@every 10m"`, expression, err)
	}
	return s, nil
}

func (s *Schedule) parse(fields []string) (err error) {
	if interval, ok := strings.CutPrefix(s.text, "@every "); ok {
		if s.every, err = wire.ParseDuration(interval); err == nil && (s.every < time.Second || s.every%time.Second != 0) {
			return errors.New("the interval must be a whole number of seconds")
		}
		return err
	}
	if strings.Contains(s.text, "=") { // the library panics on some misplaced zones
		return errors.New(`it has a stray "="`)
	}
	if n := len(fields); n >= 5 {
		if s.days, err = parseDays(fields[n-3], fields[n-1]); err != nil {
			return err
		}
		fields[n-3], fields[n-1] = "*", "*"
	}
	parsed, err := parser.Parse(strings.Join(fields, " "))
	if err != nil {
		return err
	}
	spec, ok := parsed.(*cron.SpecSchedule)
	if !ok {
		return errors.New("it names no times")
	}
	spec.Location = time.UTC
	if s.spec = spec; s.nextOnWall(time.Unix(0, 0).UTC()).IsZero() {
		return errors.New("that day never comes")
	}
	return nil
}

// nextOnWall is Next for a wall clock that never changes.
func (s Schedule) nextOnWall(t time.Time) time.Time {
	const day, longestGap = 24 * time.Hour, 40 // years, until a leap day has the same weekday
	for end := t.AddDate(longestGap, 0, 1); t.Before(end); t = t.Truncate(day).Add(day - time.Second) {
		if t = s.spec.Next(t); t.IsZero() || s.days == nil || s.days.match(t) {
			return t
		}
	}
	return time.Time{}
}

// Warning says what may surprise in a schedule, or is empty.
func (s Schedule) Warning() string {
	if s.days == nil || !s.days.steppedStar {
		return ""
	}
	return `a day field starts with "*", so both day fields must match, as in crontab; ` +
		`for either one, as earlier releases read it, write a range such as 1-31/2 or 0-6/2`
}

// String returns the expression and the zone.
func (s Schedule) String() string { return s.text + " (" + s.zone.String() + ")" }

// Expression returns the cron expression, without a zone.
func (s Schedule) Expression() string { return s.text }

// Zone returns the time zone.
func (s Schedule) Zone() *time.Location { return s.zone }

// Next returns the first tick after t, or zero if none is in sight.
//
// A schedule for every hour follows real time through a change of the clocks.
// Any other fires once for each time on the wall clock: at the change if that
// time is skipped, and on its first occurrence if it is repeated.
func (s Schedule) Next(t time.Time) time.Time {
	if s.spec == nil {
		step := int64(s.every / time.Second)
		return time.Unix((t.Unix()/step+1)*step, 0).UTC()
	}
	const everyHour = 1<<24 - 1
	hourly := s.spec.Hour&everyHour == everyHour
	// Each turn searches one stretch of time in which the zone's offset is constant.
	for at := t; ; {
		start, end := at.In(s.zone).ZoneBounds()
		if !end.IsZero() && !end.After(at) { // package time ends far leap years a day early
			end = at.Add(24 * time.Hour)
		}
		offset := s.offset(at)
		after := t.Add(offset)
		if !start.IsZero() {
			before := s.offset(start.Add(-time.Second))
			if hourly {
				before = offset
			}
			if reached := start.Add(before - time.Second); t.Before(start) || reached.After(after) {
				after = reached
			}
		}
		wall := s.nextOnWall(after.UTC())
		if wall.IsZero() {
			return time.Time{}
		}
		tick := wall.Add(-offset)
		if tick.Before(start) {
			return start.UTC()
		}
		if end.IsZero() || tick.Before(end) {
			return tick
		}
		at = end
	}
}

func (s Schedule) offset(t time.Time) time.Duration {
	_, seconds := t.In(s.zone).Zone()
	return time.Duration(seconds) * time.Second
}

// latest returns the last tick that is after since and not after now, or zero.
// It bisects, as a long stop may have missed millions.
func (s Schedule) latest(since, now time.Time) time.Time {
	due := func(after time.Time) bool {
		tick := s.Next(after)
		return !tick.IsZero() && !tick.After(now)
	}
	if !due(since) {
		return time.Time{}
	}
	for high := now; high.Sub(since) > time.Second; {
		if middle := since.Add(high.Sub(since) / 2); due(middle) {
			since = middle
		} else {
			high = middle
		}
	}
	return s.Next(since)
}
