package periodic

import (
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func at(t testing.TB, text string) time.Time {
	t.Helper()
	parsed, err := time.Parse("2006-01-02 15:04Z07", text)
	testkit.Must(t, err)
	return parsed
}

func schedule(t testing.TB, expression, zone string) Schedule {
	t.Helper()
	s, err := ParseSchedule(expression, zone)
	testkit.Must(t, err)
	return s
}

// In 2027 Berlin's clocks skip 02:00-03:00 on 28 March, and repeat it on 31 October.
func TestTicks(t *testing.T) {
	for name, c := range map[string]struct{ cron, zone, from, ticks string }{
		"UTC by default":      {"30 2 * * *", "", "2027-01-01 02:30Z", "2027-01-02 02:30Z"},
		"a zone":              {"0 9 * * mon-fri", "America/New_York", "2027-01-01 15:00Z", "2027-01-04 09:00-05"},
		"a zone inline":       {"CRON_TZ=Asia/Tokyo @daily", "", "2027-01-01 00:00Z", "2027-01-02 00:00+09"},
		"Sunday as 7":         {"0 0 * * 6-7", "", "2027-01-01 00:00Z", "2027-01-02 00:00Z,2027-01-03 00:00Z,2027-01-09 00:00Z"},
		"weekend":             {"0 9 * * sat-sun", "", "2027-01-01 00:00Z", "2027-01-02 09:00Z,2027-01-03 09:00Z,2027-01-09 09:00Z"},
		"steps up to 7":       {"0 0 * * 1-7/2", "", "2027-01-01 00:00Z", "2027-01-03 00:00Z,2027-01-04 00:00Z,2027-01-06 00:00Z,2027-01-08 00:00Z"},
		"steps end at 6":      {"0 0 * * 1/2", "", "2027-01-01 00:00Z", "2027-01-04 00:00Z"},
		"steps past Sunday":   {"0 0 * * FRI-TUE/2", "", "2027-01-01 00:00Z", "2027-01-03 00:00Z,2027-01-05 00:00Z,2027-01-08 00:00Z"},
		"a step too long":     {"*/60 */24 * * *", "", "2027-01-01 00:00Z", "2027-01-02 00:00Z"},
		"last day":            {"0 0 15,L * *", "", "2028-02-15 00:00Z", "2028-02-29 00:00Z,2028-03-15 00:00Z,2028-03-31 00:00Z"},
		"last Friday":         {"0 0 * * 5L", "Asia/Tokyo", "2027-01-01 00:00Z", "2027-01-29 00:00+09,2027-02-26 00:00+09"},
		"first Monday":        {"0 0 ? * mon#1", "", "2027-01-01 00:00Z", "2027-01-04 00:00Z,2027-02-01 00:00Z"},
		"either day field":    {"0 0 5 * mon", "", "2027-01-01 00:00Z", "2027-01-04 00:00Z,2027-01-05 00:00Z"},
		"both day fields":     {"0 0 1-7 * */7", "", "2027-01-01 00:00Z", "2027-01-03 00:00Z,2027-02-07 00:00Z"},
		"a leap Sunday":       {"0 0 29 2 */7", "", "2089-01-01 00:00Z", "2128-02-29 00:00Z"},
		"every day":           {"@every 1d", "", "2027-01-01 00:07Z", "2027-01-02 00:00Z"},
		"leap day":            {"0 0 29 2 *", "Europe/Berlin", "2028-03-01 00:00Z", "2032-02-29 00:00+01"},
		"every is aligned":    {"@every 15m", "", "2027-01-01 00:07Z", "2027-01-01 00:15Z,2027-01-01 00:30Z"},
		"skipped time":        {"30 2 * * *", "Europe/Berlin", "2027-03-27 00:00Z", "2027-03-27 02:30+01,2027-03-28 03:00+02,2027-03-29 02:30+02"},
		"skipped times merge": {"0,30 2,3 * * *", "Europe/Berlin", "2027-03-28 00:00Z", "2027-03-28 03:00+02,2027-03-28 03:30+02"},
		"skipped midnight":    {"@daily", "America/Havana", "2027-03-13 12:00Z", "2027-03-14 01:00-04,2027-03-15 00:00-04"},
		"repeated time":       {"30 2 * * *", "Europe/Berlin", "2027-10-30 12:00Z", "2027-10-31 02:30+02,2027-11-01 02:30+01"},
		"inside the repeat":   {"30 2 * * *", "Europe/Berlin", "2027-10-31 02:10+01", "2027-11-01 02:30+01"},
		"hourly in spring":    {"30 * * * *", "Europe/Berlin", "2027-03-28 01:00+01", "2027-03-28 01:30+01,2027-03-28 03:30+02"},
		"hourly in autumn":    {"0 * * * *", "Europe/Berlin", "2027-10-31 01:30+02", "2027-10-31 02:00+02,2027-10-31 02:00+01,2027-10-31 03:00+01"},
		"over a leap year":    {"0 12 1 7 *", "Europe/Berlin", "2040-12-01 00:00Z", "2041-07-01 12:00+02"},
	} {
		s, now := schedule(t, c.cron, c.zone), at(t, c.from)
		for want := range strings.SplitSeq(c.ticks, ",") {
			if now = s.Next(now); !now.Equal(at(t, want)) {
				t.Errorf("%s: got %v, want %s", name, now, want)
			}
		}
	}
}

func TestADailyJobRunsOnceEveryDay(t *testing.T) {
	for _, zone := range []string{"Europe/Berlin", "America/Santiago", "Australia/Lord_Howe", "Africa/Casablanca"} {
		for _, expression := range []string{"0 0 * * *", "15 2 * * *", "45 1 * * *"} {
			s := schedule(t, expression, zone)
			tick := s.Next(at(t, "2026-01-10 00:00Z"))
			for range 20 * 365 {
				next := s.Next(tick)
				if gap := next.Sub(tick); gap < 23*time.Hour || gap > 25*time.Hour {
					t.Fatalf("%v: %v is followed by %v", s, tick, next)
				}
				tick = next
			}
		}
	}
}

func TestLatestMissedTick(t *testing.T) {
	since, now := at(t, "1999-01-01 00:00Z"), at(t, "2027-06-15 10:20Z")
	for expression, want := range map[string]time.Time{
		"* * * * * *": now, "@every 1s": now, "@hourly": at(t, "2027-06-15 10:00Z"), "@yearly": at(t, "2027-01-01 00:00Z"),
	} {
		s := schedule(t, expression, "")
		testkit.Same(t, s.latest(since, now.Add(time.Second-1)).UTC(), want.UTC())
		testkit.Same(t, s.latest(want, now), time.Time{}) // it is not due again
	}
}

func TestOnlyASteppedStarGetsAWarning(t *testing.T) {
	for expression, want := range map[string]bool{
		"0 0 1-7 * */7": true, "0 0 */2 * mon": true, "0 0 */2 * *": false, "0 0 * * */2": false, "0 0 */1 * mon": false,
		"0 0 1-31/2 * mon": false, "@daily": false, "@every 1d": false,
	} {
		if got := schedule(t, expression, "").Warning(); (got != "") != want {
			t.Errorf("%s: the warning is %q", expression, got)
		}
	}
}

func TestBadSchedules(t *testing.T) {
	for _, c := range [][3]string{
		{"", "", "not a schedule"}, {"* * * *", "", "not a schedule"}, {"61 * * * *", "", "61"}, {"@sometimes", "", "@sometimes"},
		{"0 0 30 2 *", "", "never"}, {"@every 10", "", "unit"}, {"@every 1500ms", "", "whole number of seconds"}, {"@every -1m", "", "not a duration"},
		{"@daily", "Mars/Olympus", "Mars/Olympus"}, {"@daily", "Local", "Local"}, {"TZ=UTC", "", "not a schedule"},
		{"0 0 * * 8", "", "weekday"}, {"0 0 * * 1#6", "", "1#6"}, {"0 0 * * L", "", "weekday"}, {"0 0 * * */0", "", "*/0"}, {"0 0 32 * *", "", "32"},
		{"TZ=UTC TZ=UTC", "", "stray"}, {"TZ=UTC @daily", "Asia/Tokyo", "give one"},
	} {
		_, err := ParseSchedule(c[0], c[1])
		testkit.WantError(t, err, c[2])
	}
}

func FuzzSchedule(f *testing.F) {
	f.Add("30 2 * * 5-7", uint32(1_806_195_600))
	f.Add("TZ=Europe/Berlin */20 * * * * *", uint32(1_824_944_400))
	f.Add("@every 90s", uint32(0))
	f.Fuzz(func(t *testing.T, expression string, seconds uint32) {
		s, err := ParseSchedule(expression, "")
		if err != nil {
			return
		}
		now := time.Unix(int64(seconds), 0)
		if next := s.Next(now); !next.IsZero() && (!next.After(now) || !s.Next(next.Add(-time.Nanosecond)).Equal(next)) {
			t.Fatalf("%v after %v gives %v", s, now, next)
		}
	})
}
