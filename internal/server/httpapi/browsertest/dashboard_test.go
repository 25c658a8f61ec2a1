package browsertest

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/mdpworker"
)

func echo(_ context.Context, r *mdpworker.Request) ([][]byte, error) { return r.Body, nil }

func row(service string) string { return fmt.Sprintf("tr[data-key=%q]", api.Ref(service)) }

func TestTheOverviewFollowsTheServer(t *testing.T) {
	p := newTab(t)
	p.open("")
	p.see("main", "No jobs or workers yet", "titanic worker", p.server.Endpoint)

	p.submitMany("absent", 1234, wire.Options{})
	p.server.Work("broken", func(context.Context, *mdpworker.Request) ([][]byte, error) {
		return nil, mdpworker.Permanent(errors.New("no"))
	})
	p.submitMany("broken", 3, wire.Options{})
	p.submitMany("broken", 1, wire.Options{Delay: time.Hour})
	p.failOnce("flaky", "no", "no", "no")
	p.server.Work("echo", echo)
	p.submit("echo", "x")
	p.see(row("absent"), "No workers", "1,234", "Start one")
	p.see(row("flaky"), "Failing", "3 attempts")
	p.see(row("broken")+" [data-label=Failed]", "3")
	p.see(row("broken"), "Idle")
	p.see(row("echo")+" [data-label=Workers]", "1")
	p.see(".tile.done", "1")
	p.count(".plot .line", 3)

	p.press(row("echo")+" button", enter)
	p.see(row("echo"), "Paused")
	p.until("document.activeElement.ariaLabel", "Resume echo") // refreshing keeps the focus
	p.submit("echo", "y")
	p.wantCounts("echo", api.Counts{Pending: 1, Done: 1})
	p.do(chromedp.Click(row("echo") + " button"))
	p.wantCounts("echo", api.Counts{Done: 2})
}

func TestARowKeepsTheFocusWhenItMoves(t *testing.T) {
	p := newTab(t)
	for _, service := range []string{"a", "b"} {
		p.server.Work(service, echo)
		p.submit(service, "x")
		p.wantCounts(service, api.Counts{Done: 1})
	}
	p.open("")
	p.press("th:nth-child(7) button", enter)
	p.see("th[aria-sort]", "Done")
	p.focus(row("b") + " button")
	p.submit("b", "y")
	p.until("document.querySelector('tbody tr').dataset.key", "b")
	p.until("document.activeElement.ariaLabel", "Pause b")
}

func TestAJobsPage(t *testing.T) {
	p := newTab(t, func(s *config.Settings) { s.Feed = []string{testkit.AnyPort} })
	var attempts atomic.Int32
	finish := make(chan struct{})
	p.server.Work("report", func(_ context.Context, r *mdpworker.Request) ([][]byte, error) {
		if attempts.Add(1) == 1 {
			return nil, mdpworker.Permanent(errors.New("out of paper"))
		}
		err := r.Progress("page 3 of 7")
		select {
		case <-finish:
		case <-t.Context().Done():
		}
		return testkit.Frames("printed"), err
	})
	id, err := p.jobs.SubmitWith(testkit.Context(t), "report", wire.Options{Envelope: new(true)},
		testkit.Frames("hello", "\x00\xff", "", strings.Repeat("x", 5000))...)
	testkit.Must(t, err)
	p.wantCounts("report", api.Counts{Failed: 1})

	p.open("")
	p.press("#find-uuid", id.String()+enter)
	p.see("#error", "out of paper")
	p.see("#request-0 pre", "hello")
	p.see("#request-1 pre", "00 ff")
	p.see("#request-2", "empty")
	p.see("#request-3", "first 4 KiB")
	p.press("#request-0 [aria-pressed=false]", space)
	p.see("#request-0 pre", "68 65 6c 6c 6f")
	p.eval("(URL.createObjectURL = (blob) => { window.saved = blob; return '#' }, HTMLAnchorElement.prototype.click = () => {})")
	p.press("#request-3 .download", enter)
	p.until("window.saved?.size", "5000")

	p.press("#retry", enter)
	p.see("#progress", "page 3 of 7")
	close(finish)
	p.see("#reply", "printed")
	p.see(".facts", "Attempts\n2")
	p.see("#attempts li:first-child", "Attempt 2", "Succeeded")
	p.see("#attempts li:last-child", "Attempt 1", "Failed", "out of paper")

	p.press("#close", enter)
	p.press("#confirm", enter)
	p.see("main", "No done jobs")
	p.open("#/job/" + id.String())
	p.see("main", "No job has this UUID")
	p.open("#/job/nonsense")
	p.see("main", "is not a UUID")
}

func TestCancelling(t *testing.T) {
	p := newTab(t)
	id := p.submit("long", "x")
	p.open("#/job/" + id.String())
	const worker = "<b>host7"
	taken := p.take(worker, "long", 1)
	holding := fmt.Sprintf(`{"worker": %q, "lease": "1h", "holding": [{"ticket": %q, "progress": "3 of 10", "checkpoint": "row 3000"}]}`, worker, taken[0].Ticket)
	p.work(holding)
	p.see("#progress", "3 of 10")
	p.see("#checkpoint", "row 3000")
	p.see(".facts", "Held by\n"+worker)
	p.see("#attempts", "Running", worker)

	p.press("#cancel", enter)
	p.press("#confirm", enter)
	p.see("#toast", "Cancelled the job.")
	p.see("#attempts", "Cancelled", worker)
	p.count("#cancel, main b", 0)
	testkit.WantText(t, p.work(holding), `"reason":"cancelled"`)

	p.submitMany("mail", 3, wire.Options{})
	p.open("#/jobs?service=mail&state=pending")
	p.press("tbody tr input", space)
	p.press("#cancel-selected", enter)
	p.press("#confirm", enter)
	p.see(".tabs [aria-current]", "2")
	p.press("#cancel-all", enter)
	p.press("#confirm", enter)
	p.wantCounts("mail", api.Counts{Failed: 3})
}

func TestJobsThatWaitForOthers(t *testing.T) {
	p := newTab(t)
	const markup = "<b>tenant"
	parent := p.submit("fetch", "x").String()
	submit := func(fill func()) string {
		p.open("#/submit?service=merge")
		p.press("[name=group]", markup)
		p.press("[name=ordered]", space)
		fill()
		p.press("#send", enter)
		p.count("#request", 1)
		return p.eval("document.querySelector('h1').innerText")
	}
	child := submit(func() {
		p.press("[name=after]", parent)
		p.press("[name=inputs]", space)
		p.press("[name=meta]", "<b>user: a:b")
	})
	p.see("#blocked", "It waits for job "+parent)
	p.see("#parents", "each must be done", "gets their replies", "Not ended")
	p.see(".facts", markup+" · ordered", "<b>user a:b")
	p.count("#retry, main b", 0)

	submit(func() {})
	p.see("#blocked", "Its ordered group is at job "+child)
	p.open("#/jobs?service=merge")
	p.see("tbody", "After 1 job", "Waits its turn")
	p.count("tbody button", 0)

	p.open("#/job/" + parent)
	p.press("#cancel", enter)
	p.press("#confirm", enter)
	p.see("#toast", "Cancelled")
	p.press("#children a", enter)
	p.see("#blocked", "Failed by a parent", parent)
	p.see("#parents", "Failed")
	p.do(chromedp.EmulateViewport(360, 700))
	p.until("document.documentElement.scrollWidth <= innerWidth", "true")
}

func TestListsAndBulkActions(t *testing.T) {
	p := newTab(t)
	p.submitMany("mail", 1100, wire.Options{Delay: time.Hour})
	p.submitMany("other", 2, wire.Options{Delay: time.Hour})
	p.open("#/jobs?service=mail&state=scheduled")
	p.count("tbody tr", 50)
	first := p.eval("document.querySelector('tbody tr').dataset.key")
	p.press("#next", enter)
	p.see(".card-foot", "First page")
	p.count(fmt.Sprintf("tr[data-key=%q]", first), 0)

	p.press("tbody tr:nth-child(2) input", space)
	p.press("#retry-selected", enter)
	p.see("dialog", "1 job that has never been tried")
	p.press("#confirm", enter)
	p.see("#toast", "Retried 1 job.")
	p.see(".tabs [aria-current]", "1,099")
	p.press("thead input", space)
	p.press("#close-selected", enter)
	p.see("dialog", "Close 50 jobs?")
	p.press("#confirm", enter)
	p.wantCounts("mail", api.Counts{Scheduled: 1049, Pending: 1})
	p.see(".tabs [aria-current]", "1,049")

	for _, key := range []string{enter, kb.Escape} { // the way out has the focus
		p.press("#close-all", enter)
		p.see("dialog", "Close 1,049 scheduled jobs of mail?")
		p.do(chromedp.KeyEvent(key))
		p.count("dialog", 0)
	}
	p.press("#retry-all", enter)
	p.press("#confirm", enter)
	p.see("#toast", "Retried 1,049 jobs.")

	p.press(".tabs a:nth-child(3)", enter)
	p.see(".tabs [aria-current]", "Pending", "1,050")
	p.press("#close-all", enter)
	p.press("#confirm", enter)
	p.see("main", "No pending jobs")
	p.wantCounts("other", api.Counts{Scheduled: 2})
}

func TestSubmitting(t *testing.T) {
	p := newTab(t)
	p.server.Work("a/b c", echo)
	p.open("#/submit")
	p.press("[name=service]", "a/b c")
	p.press("[name=envelope]", space)
	p.press("#frame-1", "one")
	p.press("#add-frame", enter)
	p.press("#frame-2", "00 fe")
	p.press(".frame:last-child select", "H")
	p.press("[name=priority]", "7")
	p.press("[name=delay]", "0x"+enter)
	p.see("#problem", `"delay"`)
	p.press("[name=delay]", kb.End+kb.Backspace+"s"+enter)
	p.see("#reply-0", "one")
	p.see("#reply-1", "00 fe")
	p.see(".facts", "a/b c", "Priority\n7", "Envelope")
}

func TestNamesAndBodiesStayText(t *testing.T) {
	p := newTab(t)
	const markup = `<img src=x onerror="document.title='run'"><b>&amp;`
	p.server.Work(markup, func(context.Context, *mdpworker.Request) ([][]byte, error) {
		return nil, mdpworker.Permanent(errors.New(markup))
	})
	p.submit(markup, markup)
	p.wantCounts(markup, api.Counts{Failed: 1})
	p.open("")
	p.see("main", markup)
	p.press(row(markup)+" a", enter)
	p.see("h1", markup)
	p.see(".reason", markup)
	p.count("main img, main b", 0)
	p.press("a.uuid", enter)
	p.see("#error", markup)
	p.see("#request", markup)
	p.count("main img, main b", 0)

	for _, name := range []string{"..", "a+b?c#d&e=%41", "\xff"} {
		p.submit(name, "x")
		p.open("")
		p.press(row(name)+" a", enter)
		p.count("table.jobs tbody tr", 1)
		p.press(".page-head a", enter)
		p.press("#send", enter)
		p.count("#request", 1) // the page has moved on, and will not do so under the next open
		p.wantCounts(name, api.Counts{Pending: 2})
	}
}

func TestSigningIn(t *testing.T) {
	p := newTab(t, func(s *config.Settings) { s.HTTPToken, s.HTTPClientToken = "sesame", "sesam" })
	id := p.submit("mail", "secret")
	p.open("#/job/" + id.String())
	p.press("[name=token]", "sesa"+enter)
	p.see("main", "That token is wrong")
	p.press("[name=token]", kb.End+"m"+enter)
	p.see("main", "This token may not do that")
	p.press("[name=token]", kb.End+"e"+enter)
	p.see("#request", "secret")
	p.do(chromedp.Reload())
	p.press("#close", enter)
	p.press("#confirm", enter)
	p.wantCounts("mail", api.Counts{})
}

func TestOutages(t *testing.T) {
	broker := servertest.StartBroker(t)
	p := newTab(t, func(s *config.Settings) { s.Brokers = []string{broker.Endpoint} })
	p.submit("mail", "x")
	broker.Stop()
	p.open("")
	p.see("#alert", "no broker")
	p.see(row("mail"), "Broker away")
	p.server.Stop()
	p.see("#alert", "out of date")
	p.server.Restart()
	p.count("main.stale", 0)
}

func TestThemesAndNarrowScreens(t *testing.T) {
	p := newTab(t)
	long := strings.Repeat("w", 255)
	id := p.submit(long, long, "\x00"+long)
	p.open("")
	for _, background := range []string{"rgb(244, 246, 249)", "rgb(13, 17, 23)"} {
		p.press("#theme", enter)
		p.until("getComputedStyle(document.body).backgroundColor", background)
	}
	for _, width := range []int64{360, 900} {
		p.do(chromedp.EmulateViewport(width, 700))
		for _, fragment := range []string{"", "#/jobs", "#/jobs?service=" + long, "#/job/" + id.String(), "#/flow/" + id.String(), "#/workers", "#/periodic", "#/submit"} {
			p.eval(fmt.Sprintf("location.hash = %q", fragment))
			p.do(chromedp.Reload())
			p.count("h1", 1)
			p.until("document.documentElement.scrollWidth <= innerWidth", "true")
		}
	}
	p.see("#theme", "dark")
}

func TestAThousandServices(t *testing.T) {
	p := newTab(t)
	var group sync.WaitGroup
	for i := range 1000 {
		group.Go(func() {
			if _, err := p.jobs.Submit(testkit.Context(t), fmt.Sprintf("service-%03d", i), nil); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	p.submitMany("service-777", 5, wire.Options{})
	p.open("")
	p.see("main", "1,000 services", "1–50 of 1,000")
	p.count("tbody tr", 50)
	p.press("#next", enter)
	p.see("tbody tr", "service-050")
	p.press("th:nth-child(5) button", enter)
	p.see("tbody tr", "service-777")
	p.press("#filter", "CE-99")
	p.count("tbody tr", 10)
	p.press("#filter", "x")
	p.see("main", "No service matches")
}
