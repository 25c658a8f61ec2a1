package browsertest

import (
	"testing"
	"time"

	"github.com/chromedp/chromedp/kb"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

const jobRows = "table.jobs tbody tr"

func TestFindingJobs(t *testing.T) {
	p := newTab(t)
	p.failOnce("mail", "Mailbox is FULL")
	p.submitMany("mail", 60, wire.Options{})
	keyed := p.submitWith("mail", wire.Options{Key: "order 17&", Group: "tenant-7"}, "Dear Ann", "\x00\xff").String()
	p.submitWith("mail", wire.Options{Group: "tenant-7", Meta: wire.NewMeta(map[string]string{"user": "a:b"})}, "Dear Bob")
	const hexKey = "0123456789abcdef0123456789abcdef"
	p.submitWith("mail", wire.Options{Key: hexKey}, "Dear Cy")

	p.open("")
	p.press("#find-uuid", "order 17&"+enter)
	p.count(jobRows, 1)
	p.see(jobRows, "Dear Ann", "00 ff", "key order 17&", "group tenant-7", keyed)
	p.until("document.querySelector('[name=key]').value", "order 17&")
	p.press(".tags div:last-child a", enter)
	p.count(jobRows, 2)
	p.press("[name=meta]", "user"+enter)
	p.see("main", "Cannot search for that")
	p.press("[name=meta]", kb.End+":a:b"+enter)
	p.see(jobRows, "Dear Bob")
	p.count(".tags a", 1) // not the key that the client made up
	p.count(jobRows, 1)
	p.press("#clear", enter)
	p.count(jobRows, 50)
	p.until("document.querySelector('[name=meta]').value", "")
	p.press("[name=error]", "is full"+enter)
	p.count(jobRows, 1)
	p.see(".reason", "Mailbox is FULL")
	p.press("#close-all", enter)
	p.see("dialog", "Close 1 matching job of mail?")
	p.press("#confirm", enter)
	p.see("main", "No jobs match")
	p.wantCounts("mail", api.Counts{Pending: 63})

	p.press("#find-uuid", hexKey+enter)
	p.see(jobRows, "Dear Cy")
}

func TestFailuresByReason(t *testing.T) {
	p := newTab(t)
	for _, reason := range []string{"order 1 not found", "\x1b[1;31morder\x1b[0m 22 not found", "disk on fire"} {
		p.submit("mail", "x")
		p.attempt("mail", failForGood, reason)
	}
	p.failOnce("mail", "slow down", "slow down", "try later")
	p.open("#/jobs?state=failed")
	p.see(jobRows, "disk on fire") // the newest
	p.see("#reasons tbody tr", "2", "not found")
	p.press("#reasons tbody a", enter)
	p.count(jobRows, 2)
	p.press("#reasons .retry", enter)
	p.see("dialog", "Retry 2 jobs with the error")
	p.press("#confirm", enter)
	p.wantCounts("mail", api.Counts{Scheduled: 3, Pending: 2, Failed: 1})

	p.open("#/jobs?state=scheduled&error=slow")
	p.press(".tabs a:last-child", enter)
	p.see("#reasons", "1 reason", "slow down")
	p.press("#reasons .cancel", enter)
	p.see("dialog", "Cancel 2 jobs")
	p.press("#confirm", enter)
	p.wantCounts("mail", api.Counts{Scheduled: 1, Pending: 2, Failed: 3})
}

func TestRetryingAllSparesJobsThatAreDueLater(t *testing.T) {
	p := newTab(t)
	p.submitWith("mail", wire.Options{Delay: 9000 * time.Hour}, "next year")
	p.submitWith("mail", wire.Options{Delay: 24 * time.Hour}, "tomorrow")
	p.failOnce("mail", "no", "no", "no")
	p.open("#/jobs?service=mail&state=scheduled")
	p.see(jobRows+":last-child", "next year", "Run now")
	p.press("#retry-all", enter)
	p.see("dialog", "Retry 5 scheduled jobs of mail?", "2 jobs that have never been tried")
	p.see("#only-retrying", "Only the 3 retrying")
	p.press("#only-retrying", enter)
	p.see("#toast", "Retried 3 jobs.")
	p.wantCounts("mail", api.Counts{Scheduled: 2, Pending: 3})
	p.press(".notice a", enter)
	p.see(".tabs [aria-current]", "Retrying")
	p.count(jobRows, 3)
}
