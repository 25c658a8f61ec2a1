package periodic

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/robfig/cron/v3"
)

// days is a schedule's two day fields. The library reads neither L and # nor
// ranges that pass Sunday, and its maintained fork refuses steps such as */60,
// which users' files have.
type days struct {
	ofMonth  uint64 // a bit for each day
	lastDay  bool
	weekdays [7]uint8 // for each, a bit for its first to fifth in a month, and lastInMonth
	both     bool     // both fields must match, not either
	// steppedStar is set if both is due only to a field such as */2.
	steppedStar bool
}

const lastInMonth, everyWeek = 1 << 0, 0xff

func parseDays(ofMonth, ofWeek string) (*days, error) {
	d := new(days)
	for item := range strings.SplitSeq(ofMonth, ",") {
		if strings.EqualFold(item, "L") {
			d.lastDay = true
		} else if item != "" {
			parsed, err := parser.Parse("* * " + item + " * *")
			if err != nil {
				return nil, err
			}
			d.ofMonth |= parsed.(*cron.SpecSchedule).Dom
		}
	}
	for item := range strings.SplitSeq(ofWeek, ",") {
		if item != "" && !d.addWeekdays(strings.ToLower(item)) {
			return nil, fmt.Errorf("%q is not a weekday such as 5, fri, mon-fri, 1-7/2, 5L or 1#1", item)
		}
	}
	unrestricted := slices.ContainsFunc(strings.Split(ofMonth+","+ofWeek, ","), func(item string) bool {
		return slices.Contains([]string{"*", "?", "*/1", "?/1"}, item)
	})
	d.steppedStar = !unrestricted && (ofMonth[0] == '*' || ofWeek[0] == '*')
	d.both = unrestricted || d.steppedStar
	return d, nil
}

func (d *days) addWeekdays(item string) (ok bool) {
	if name, last := strings.CutSuffix(item, "l"); last {
		day, ok := parseWeekday(strings.TrimSuffix(name, "#"))
		d.weekdays[day%7] |= lastInMonth
		return ok
	}
	if name, nth, numbered := strings.Cut(item, "#"); numbered {
		day, ok := parseWeekday(name)
		n, _ := strconv.ParseUint(nth, 10, 8)
		d.weekdays[day%7] |= 1 << n
		return ok && n >= 1 && n <= 5
	}
	span, stepText, stepped := strings.Cut(item, "/")
	step := 1
	if stepped {
		if step, _ = strconv.Atoi(stepText); step < 1 {
			return false
		}
	}
	if span == "*" || span == "?" {
		span = "0-6"
	}
	first, last, ranged := strings.Cut(span, "-")
	from, ok := parseWeekday(first)
	to := from
	if ranged && ok {
		to, ok = parseWeekday(last)
	} else if stepped {
		from, to = from%7, 6
	}
	if to < from {
		to += 7
	}
	for day := from; day <= to; day += min(step, 8) {
		d.weekdays[day%7] = everyWeek
	}
	return ok
}

// parseWeekday returns 0 to 7, both of which are Sunday.
func parseWeekday(text string) (day int, ok bool) {
	if n, err := strconv.Atoi(text); err == nil && n >= 0 && n <= 7 {
		return n, true
	}
	day = slices.Index([]string{"sun", "mon", "tue", "wed", "thu", "fri", "sat"}, text)
	return max(day, 0), day >= 0
}

func (d *days) match(t time.Time) bool {
	inMonth := d.ofMonth&(1<<t.Day()) != 0 || d.lastDay && t.AddDate(0, 0, 1).Day() == 1
	weeks := d.weekdays[t.Weekday()]
	inWeek := weeks&(1<<((t.Day()+6)/7)) != 0 || weeks&lastInMonth != 0 && t.AddDate(0, 0, 7).Month() != t.Month()
	if d.both {
		return inMonth && inWeek
	}
	return inMonth || inWeek
}
