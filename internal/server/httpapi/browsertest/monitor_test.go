package browsertest

import (
	"fmt"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

func TestWorkersAndWhatTheyHold(t *testing.T) {
	p := newTab(t)
	p.open("#/workers")
	p.see("main", "No workers are known")
	p.submitMany("long", 5, wire.Options{})
	taken := p.take("host7", "long", 5)
	p.work(fmt.Sprintf(`{"worker": "host7", "lease": "1h", "holding": [{"ticket": %q, "progress": "3 of 10"}]}`, taken[0].Ticket))
	p.work(`{"worker": "host8", "services": ["other"], "take": 1}`)
	p.open("#/workers")
	p.see("main", "2 workers", "holding 5 jobs")
	p.see(row("host8"), "Idle", "other")
	p.count(".held li", 3)
	p.press(row("host7")+" button", enter)
	p.see(row("host7"), "Busy", "3 of 10", taken[4].Ticket.ID.String())
	p.press("#filter", "OTH")
	p.count("tbody tr", 1)

	p.open("#/jobs?service=long")
	p.press(".figures a", enter)
	p.see("main", "Workers of long", "1 worker")
	p.press(".held a", enter)
	p.see("#attempts", "Running", "host7")
}

func TestPeriodicJobsAndADayOfThroughput(t *testing.T) {
	schedule, err := periodic.ParseSchedule("0 0 29 2 *", "Europe/Paris")
	testkit.Must(t, err)
	p := newTab(t, func(s *config.Settings) {
		s.Periodic = []periodic.Job{{Name: "a&b", Schedule: schedule, Service: "mail", Body: testkit.Frames("leap")}}
	})
	p.open("")
	p.press("#nav-periodic", enter)
	p.see("tbody", "a&b", "0 0 29 2 *", "Europe/Paris", "None yet")
	p.see("[data-label='Next tick']", "in ")
	p.press("tbody button", enter)
	p.press("#confirm", enter)
	p.see(".last-job", "Pending")
	p.press(".last-job", enter)
	p.see("#request", "leap")

	p.submitMany("other", 1233, wire.Options{})
	p.server.Restart()
	p.open("")
	p.press(".chart .segments button:last-child", enter)
	p.see(".legend .submitted", "1,234")
	p.press(row("mail")+" a", enter)
	p.see(".x-axis", "24h ago")
	p.until("document.querySelector('.legend .submitted strong').innerText", "1")
}

func TestAFlowIsDrawn(t *testing.T) {
	p := newTab(t)
	split := p.submit("split", "x")
	parts, err := p.jobs.SubmitBatch(testkit.Context(t), "part", wire.Options{After: wire.NewIDList(split)}, make([][]byte, 120))
	testkit.Must(t, err)
	merge := p.submitWith("merge", wire.Options{After: wire.NewIDList(append(parts, split)...)}, "x")
	p.attempt("split", `"reply": [%s]`, "ok")
	p.attempt("part", failForGood, "bad row")

	p.open("#/job/" + merge.String())
	p.press("#flow", enter)
	p.count(".graph .step", 3)
	p.see("#truncated", "left out")
	p.see("#step", merge.String(), "Failed")
	p.press(".graph .step:nth-of-type(2)", enter)
	p.see("#step tbody tr", "bad row")
	p.press("#step tbody button", enter)
	p.until("document.querySelector('.graph .step:last-of-type').ariaLabel", "merge: Waits for 120 of 121")
	// No box covers another.
	p.until(`[...document.querySelectorAll('.graph .front')].map((box) => box.getBoundingClientRect())
		.every((box, i, all) => i === 0 || box.left > all[i - 1].right)`, "true")
}

func TestAServiceSaysWhatHoldsItBack(t *testing.T) {
	p := newTab(t, func(s *config.Settings) {
		s.Services = map[string]config.Service{
			"slow": {Rate: config.Rate{Count: 2, Per: time.Hour}}, "narrow": {Concurrency: 1}, "fair": {GroupConcurrency: 1}, "full": {MaxBytes: 10},
		}
	})
	for _, service := range []string{"slow", "narrow", "fair", "free"} {
		p.submitMany(service, 3, wire.Options{Group: "g"})
		p.take(service, service, 1)
	}
	p.work(`{"worker": "second", "services": ["fair"], "take": 1}`)
	p.submitMany("ordered", 3, wire.Options{Group: "tenant-7", Ordered: new(true)})
	p.attempt("ordered", retryLater, "not now")
	p.submitWith("full", wire.Options{Delay: time.Hour}, "12345678")
	_, err := p.jobs.Submit(testkit.Context(t), "full", []byte("123"))
	testkit.WantError(t, err, "quota")

	p.open("")
	p.see(row("slow"), "Rate limit", "2 an hour")
	p.see(row("narrow"), "Concurrency limit", "concurrency of 1")
	p.see(row("fair"), "Group limit", "group-concurrency of 1")
	p.see(row("full"), "Quota reached", "10 bytes")
	p.see(row("free"), "Working")
	p.see(row("ordered"), "Group blocked", "tenant-7", "is being retried")
	p.press(row("ordered")+" .why a", enter)
	p.see("#error", "not now")
}

func TestHTTPWorkersNeedNoBroker(t *testing.T) {
	broker := servertest.StartBroker(t)
	p := newTab(t, func(s *config.Settings) { s.Brokers = []string{broker.Endpoint} })
	p.submitMany("web", 2, wire.Options{})
	p.submit("mail", "x")
	p.take("w", "web", 1)
	broker.Stop()
	p.wantCounts("web", api.Counts{Pending: 1, Running: 1})
	p.open("")
	p.see(row("mail"), "Broker away")
	p.see(row("web"), "Working")
}

func TestDirectionMarksAndColourCodesAreHarmless(t *testing.T) {
	p := newTab(t)
	const text, shown = "a\u202eb\u2067c", `a\u202eb\u2067c`
	id := p.submitWith(text, wire.Options{Key: text, Group: text}, text, "\x1b[32mgreen").String()
	p.attempt(text, failForGood, "\x1b[1;31mred\x1b[0m \x1b[2J"+text)
	p.submit(text, "x")
	p.take(text, text, 1)
	for _, fragment := range []string{"", "#/jobs?state=failed&service=" + api.Ref(text), "#/flow/" + id, "#/workers", "#/job/" + id} {
		p.open(fragment)
		p.see("main", shown)
		p.until(`/[\u202e\u2067\x1b]/.test(document.title + document.body.outerHTML)`, "false")
	}
	p.see("#error", `red \x1b[2J`+shown)
}
