package server_test

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

func TestKeysMakeSubmitsRepeatable(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		const key = `{"key":"order-17"}`
		id := r.submit(key, "a", "b")
		r.want([]string{r.submit(key, "a", "b")}, id)
		r.wantRefusal(r.call(wire.ServiceSubmit, key, "s", "ab"), "400", wire.CodeInvalid)
		batch := r.call(wire.ServiceBatch, key, "other", "a", "b")
		r.want(r.call(wire.ServiceBatch, key, "other", "a", "b"), "200", batch[1], batch[2])
		r.want(r.call(wire.ServiceClose, id), "200")
		if r.submit(key, "c") == id {
			r.Error("a closed job kept its key")
		}
	})
}

func TestWorkersReportFailure(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		r.workers("s", 1, func(body []string) []string {
			if body[0] == "\x00TITANIC-JOB" && strings.Contains(body[1], `"attempt":3`) {
				return body[1:]
			}
			if body[0] == "hopeless" {
				return []string{"\x00TITANIC-FAIL", "never"}
			}
			return []string{"\x00TITANIC-RETRY", "not yet"}
		})
		third := r.submit(`{"envelope":true}`, "x")
		r.want(r.outcome(third), "200", fmt.Sprintf(`{"uuid":"%s","attempt":3}`, third), "x")
		r.want(r.outcome(r.submit("", "hopeless")), "400", "failed", "never")
		limited := r.submit(`{"max_attempts":2}`, "x")
		r.want(r.outcome(limited), "400", "failed", "not yet")
		if s := r.status(limited); s.State != wire.StateFailed || s.Attempts != 2 || s.LastError != "not yet" || s.FinishedAt.IsZero() {
			r.Errorf("status is %+v", s)
		}
		r.wantRuns(6)
	}, quickRetries)
}

func TestTimedOptions(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		expiring := r.accepted(r.call(wire.ServiceSubmit, `{"ttl":"50ms"}`, "absent", "x"))
		r.wantRefusal(r.outcome(expiring), "400", wire.CodeFailed)

		r.workers("s", 1, echo)
		far, near := r.submit(`{"run_at":"2100-01-01T00:00:00Z"}`, "far"), r.submit(`{"delay":"200ms"}`, "near")
		r.want(r.outcome(near), "200", "near")
		if s := r.status(near); s.StartedAt.Sub(s.CreatedAt) < 200*time.Millisecond || r.status(far).State != wire.StateScheduled {
			r.Errorf("a job ran early: %+v, %+v", s, r.status(far))
		}

		kept := r.submit(`{"keep":"50ms"}`, "kept")
		testkit.Until(r, "the job closes itself", func() bool { return slices.Equal(r.call(wire.ServiceReply, kept), []string{"400"}) })
		r.wantRuns(2)
	})
}

func TestServiceSettingsApplyToStockClientsJobs(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		var running, most atomic.Int32
		r.workers("Mail.Send", 4, func([]string) []string {
			defer running.Add(-1)
			if running.Add(1) > 1 {
				most.Add(1)
			}
			time.Sleep(5 * time.Millisecond) // the job's work
			return []string{"\x00TITANIC-RETRY", "no"}
		})
		var ids []string
		for range 10 {
			ids = append(ids, r.request("Mail.Send", "x"))
		}
		for _, id := range ids {
			r.want(r.outcome(id), "400", "failed", "no")
		}
		if r.wantRuns(10); most.Load() > 0 || r.status(ids[0]).Priority != 7 {
			r.Errorf("%d runs overlapped, and the status is %+v", most.Load(), r.status(ids[0]))
		}
		own := r.accepted(r.call(wire.ServiceSubmit, `{"priority":0}`, "Mail.Send", "x"))
		if priority := r.status(own).Priority; priority != 0 {
			r.Errorf("a job's own priority became %d", priority)
		}
	}, service("Mail.Send", config.Service{Concurrency: 1, Defaults: wire.Options{MaxAttempts: 1, Priority: new(7)}}))
}

func TestJobControlSurvivesARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t, service("s", config.Service{Backoff: time.Hour, MaxBackoff: time.Hour}))
	r.workers("s", 1, func([]string) []string { return []string{"\x00TITANIC-RETRY", "later"} })
	const options = `{"key":"k","priority":3,"max_attempts":5,"ttl":"10h"}`
	id := r.submit(options, "x")
	testkit.Until(t, "the first attempt", func() bool { return r.status(id).State == wire.StateScheduled })
	before := r.status(id)
	r.server.Restart()
	if after := r.status(r.submit(options, "x")); after != before {
		t.Errorf("the status went from %+v to %+v", before, after)
	}
}

func TestThousandsOfWaitersDelayNoOtherRequest(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		const waiters = 2000
		id := r.request("s", "x")
		var crowd []*testkit.Peer
		for range 4 { // so that no one client's replies pass a stock broker's high-water mark
			peer := testkit.Dial(r, r.endpoint, socket.Options{Type: socket.Dealer})
			for range waiters / 4 {
				peer.Send("", "MDPC01", wire.ServiceWait, id, "99999999999999999999")
			}
			crowd = append(crowd, peer)
		}
		r.workers("other", 1, echo)
		r.collect(r.batch("other", 5))
		r.want(r.call(wire.ServiceWait, id, "0"), "300")

		r.workers("s", 1, echo)
		served := 0
		for _, peer := range crowd {
			for range waiters / 4 {
				if reply := peer.Receive()[3:]; reply[0] != "300" {
					r.want(reply, "200", "x")
					served++
				}
			}
		}
		if served < waiters/10 {
			r.Errorf("only %d waiters were held until the reply", served)
		}
	})
}

func TestWaitEndsWithACloseOrTheServer(t *testing.T) {
	onPaths(t, mainPaths, func(r *rig) {
		peer := testkit.Dial(r, r.endpoint, socket.Options{Type: socket.Dealer})
		park := func(id string) {
			peer.Send("", "MDPC01", wire.ServiceWait, id, "60000")
			peer.Send("", "MDPC01", wire.ServiceWait, id, "0")
			peer.Expect("", "MDPC01", wire.ServiceWait, "300")
		}
		closed := r.request("absent", "x")
		park(closed)
		r.call(wire.ServiceClose, closed)
		peer.Expect("", "MDPC01", wire.ServiceWait, "400")
		park(r.request("absent", "x"))
		r.server.Stop()
		peer.Expect("", "MDPC01", wire.ServiceWait, "300")
	})
}
