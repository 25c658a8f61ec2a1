// Package browsertest drives the dashboard of a real server in headless
// Chromium. The environment variable CHROMIUM may name the browser.
package browsertest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/tsp"
)

var browser context.Context

func TestMain(m *testing.M) {
	stop, err := startBrowser()
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer stop()
	m.Run()
}

func findBrowser() (string, error) {
	if chosen := os.Getenv("CHROMIUM"); chosen != "" {
		return exec.LookPath(chosen)
	}
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome", "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("these tests need Chromium; install it, or set CHROMIUM to its path")
}

func startBrowser() (stop func(), err error) {
	path, err := findBrowser()
	if err != nil {
		return nil, err
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.WSURLReadTimeout(2*testkit.Timeout), chromedp.Flag("no-sandbox", os.Geteuid() == 0),
		chromedp.Flag("disable-background-networking", true), chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-quic", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))
	allocator, free := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, cancel := chromedp.NewContext(allocator)
	browser, stop = ctx, func() { cancel(); free() }
	if err := chromedp.Do(browser); err != nil {
		stop()
		return nil, fmt.Errorf("cannot start %s: %w", path, err)
	}
	return stop, nil
}

// tab is a browser's tab with a server of its own.
type tab struct {
	t      *testing.T
	ctx    context.Context
	server *servertest.Server
	jobs   *tsp.Client
	api    *apiclient.Client
}

// newTab fails the test if a script throws, or the page breaks its own policy.
func newTab(t *testing.T, adjust ...func(*config.Settings)) *tab {
	server := servertest.Start(t, adjust...)
	client, err := apiclient.NewClient(apiclient.Config{Address: server.URL, Token: server.Settings.HTTPToken})
	testkit.Must(t, err)

	ctx, cancel := chromedp.NewContext(browser)
	testkit.Must(t, chromedp.Do(ctx, chromedp.EmulateViewport(1280, 900)))
	messages, heard := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(heard)
		for message, err := range messages {
			// The page shows the server's refusals itself. The browser fetches the tab's
			// icon when it likes, which may be after a test has stopped the server.
			lateIcon := strings.HasSuffix(message.URL, "/logo.svg") && strings.Contains(message.Text, "net::ERR_")
			refusal := message.Source == "network" && (lateIcon || !strings.Contains(message.URL, "/dashboard/"))
			if err == nil && !refusal && (message.IsException() || message.Type == chromedp.ConsoleError) {
				t.Errorf("the console says: %s (%s)", message.Text, message.URL)
			}
		}
	}()
	t.Cleanup(func() { cancel(); <-heard })
	return &tab{t, ctx, server, server.Dial(), client}
}

func (p *tab) do(steps ...chromedp.Action[chromedp.Void]) {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(p.ctx, testkit.Timeout)
	defer cancel()
	testkit.Must(p.t, chromedp.Do(ctx, steps...))
}

func (p *tab) eval(script string) string {
	p.t.Helper()
	result, err := chromedp.Run(p.ctx, chromedp.Evaluate[string]("(async () => String(await ("+script+")))()", chromedp.EvalAwaitPromise))
	testkit.Must(p.t, err)
	return result
}

// open loads the dashboard anew, at a deep link.
func (p *tab) open(fragment string) {
	p.t.Helper()
	p.do(chromedp.Navigate("about:blank"), chromedp.Navigate(p.server.URL+"/"+fragment))
}

// until waits for a script to give a value.
func (p *tab) until(script, want string) {
	p.t.Helper()
	deadline := time.Now().Add(testkit.Timeout)
	for {
		got := p.eval(script)
		if got == want {
			return
		}
		if time.Now().After(deadline) {
			p.t.Fatalf("%s is %q, want %q; the page says:\n%.2000s", script, got, want, p.eval("document.body.innerText"))
		}
		time.Sleep(20 * time.Millisecond)
	}
}

// see waits until an element shows each text.
func (p *tab) see(selector string, texts ...string) {
	p.t.Helper()
	for _, text := range texts {
		p.until(fmt.Sprintf("document.querySelector(%q)?.innerText.includes(%q)", selector, text), "true")
	}
}

func (p *tab) count(selector string, want int) {
	p.t.Helper()
	p.until(fmt.Sprintf("document.querySelectorAll(%q).length", selector), fmt.Sprint(want))
}

func (p *tab) focus(selector string) {
	p.t.Helper()
	p.until(fmt.Sprintf("(e => (e?.focus(), e !== null && e === document.activeElement))(document.querySelector(%q))", selector), "true")
}

// press works a control by keyboard, which proves that it needs no pointer.
func (p *tab) press(selector, keys string) {
	p.t.Helper()
	p.focus(selector)
	p.do(chromedp.KeyEvent(keys))
}

const enter, space = "\r", " "

func (p *tab) submit(service string, frames ...string) tsp.ID {
	p.t.Helper()
	id, err := p.jobs.Submit(testkit.Context(p.t), service, testkit.Frames(frames...)...)
	testkit.Must(p.t, err)
	return id
}

func (p *tab) submitMany(service string, n int, options tsp.Options) {
	p.t.Helper()
	_, err := p.jobs.SubmitBatch(testkit.Context(p.t), service, options, make([][]byte, n))
	testkit.Must(p.t, err)
}

func (p *tab) wantCounts(service string, want api.Counts) {
	p.t.Helper()
	testkit.Until(p.t, fmt.Sprintf("%q to have %+v", service, want), func() bool {
		status, err := p.api.Status(testkit.Context(p.t), service)
		testkit.Must(p.t, err)
		return status.Services[0].Counts == want
	})
}

// work makes one call as a worker that uses HTTP.
func (p *tab) work(request string) string {
	p.t.Helper()
	response, err := http.Post(p.server.URL+api.Prefix+"/work", "application/json", strings.NewReader(request))
	testkit.Must(p.t, err)
	answer, err := io.ReadAll(response.Body)
	testkit.Must(p.t, errors.Join(err, response.Body.Close()))
	return string(answer)
}

// take has a worker take n jobs, and keep them for longer than any test.
func (p *tab) take(worker, service string, n int) (jobs []wire.WorkJob) {
	p.t.Helper()
	testkit.Until(p.t, "the worker's jobs", func() bool {
		taken, err := wire.ParseWorkResponse([]byte(p.work(fmt.Sprintf(
			`{"worker": %s, "services": [%s], "take": %d, "wait": "1s", "lease": "1h"}`, quote(worker), quote(service), n-len(jobs)))))
		testkit.Must(p.t, err)
		jobs = append(jobs, taken.Jobs...)
		return len(jobs) == n
	})
	return jobs
}

func quote(text string) []byte {
	quoted, _ := json.Marshal(text) // a string always encodes
	return quoted
}

// attempt ends an attempt at the service's next job. The outcome is JSON, with %s for the reason.
func (p *tab) attempt(service, outcome, reason string) {
	p.t.Helper()
	ticket := p.take("w", service, 1)[0].Ticket
	testkit.WantText(p.t, p.work(fmt.Sprintf(`{"worker": "w", "outcomes": [{"ticket": %q, `+outcome+`}]}`, ticket, quote(reason))), `"jobs"`)
}

const failForGood, retryLater = `"fail": %s`, `"retry": %s, "after": "1h"`

// failOnce submits a job for each reason, which then waits an hour for its retry.
func (p *tab) failOnce(service string, reasons ...string) {
	p.t.Helper()
	for _, reason := range reasons {
		p.submit(service, "x")
		p.attempt(service, retryLater, reason)
	}
}

func (p *tab) submitWith(service string, options tsp.Options, frames ...string) tsp.ID {
	p.t.Helper()
	id, err := p.jobs.SubmitWith(testkit.Context(p.t), service, options, testkit.Frames(frames...)...)
	testkit.Must(p.t, err)
	return id
}
