package server_test

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/internal/wire"
)

func TestWorkersReportFailure(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		r.workers("s", 1, func(body []string) []string {
			if body[0] == "\x00TITANIC-JOB" && strings.Contains(body[1], `"attempt":3`) {
				header, _, _ := strings.Cut(body[1], `,"ticket":"`)
				return append([]string{header}, body[2:]...)
			}
			if body[0] == "hopeless" {
				return []string{"\x00TITANIC-FAIL", "never"}
			}
			return []string{"\x00TITANIC-RETRY", "not yet"}
		})
		third := r.Submit(`{"envelope":true}`, "x")
		r.Want(r.Outcome(third), "200", fmt.Sprintf(`{"uuid":"%s","attempt":3`, third), "x")
		r.Want(r.Outcome(r.Submit("", "hopeless")), "400", "failed", "never")
		limited := r.Submit(`{"max_attempts":2}`, "x")
		r.Want(r.Outcome(limited), "400", "failed", "not yet")
		if s := r.Status(limited); s.State != wire.StateFailed || s.Attempts != 2 || s.LastError != "not yet" || s.FinishedAt.IsZero() {
			r.Errorf("status is %+v", s)
		}
		r.wantRuns(6)
	}, quickRetries)
}

func TestTimedOptions(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		expiring := r.Accepted(r.Call(wire.ServiceSubmit, `{"ttl":"50ms"}`, "absent", "x"))
		r.WantRefusal(r.Outcome(expiring), "400", wire.CodeFailed)

		r.workers("s", 1, echo)
		far, near := r.Submit(`{"run_at":"2100-01-01T00:00:00Z"}`, "far"), r.Submit(`{"delay":"200ms"}`, "near")
		r.Want(r.Outcome(near), "200", "near")
		if s := r.Status(near); s.StartedAt.Sub(s.CreatedAt) < 200*time.Millisecond || r.Status(far).State != wire.StateScheduled {
			r.Errorf("a job ran early: %+v, %+v", s, r.Status(far))
		}

		kept := r.Submit(`{"keep":"50ms"}`, "kept")
		testkit.Until(r, "the job closes itself", func() bool { return slices.Equal(r.Call(wire.ServiceReply, kept), []string{"400"}) })
		r.wantRuns(2)
	})
}

func TestServiceSettingsApplyToStockClientsJobs(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		var running, overlaps atomic.Int32
		r.workers("Mail.Send", 4, func([]string) []string {
			defer running.Add(-1)
			if running.Add(1) > 1 {
				overlaps.Add(1)
			}
			time.Sleep(5 * time.Millisecond) // the job's work
			return []string{"\x00TITANIC-RETRY", "no"}
		})
		var ids []string
		for range 10 {
			ids = append(ids, r.Request("Mail.Send", "x"))
		}
		for _, id := range ids {
			r.Want(r.Outcome(id), "400", "failed", "no")
		}
		r.wantRuns(10)
		testkit.Same(r, overlaps.Load(), 0)
		testkit.Same(r, r.Status(ids[0]).Priority, 7)
		own := r.Accepted(r.Call(wire.ServiceSubmit, `{"priority":0}`, "Mail.Send", "x"))
		testkit.Same(r, r.Status(own).Priority, 0)
	}, service("Mail.Send", config.Service{Concurrency: 1, Defaults: wire.Options{MaxAttempts: 1, Priority: new(7)}}))
}

func TestJobControlSurvivesARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t, service("s", config.Service{Backoff: time.Hour, MaxBackoff: time.Hour}))
	r.workers("s", 1, func([]string) []string { return []string{"\x00TITANIC-RETRY", "later"} })
	const options = `{"key":"k","priority":3,"max_attempts":5,"ttl":"10h"}`
	id := r.Submit(options, "x")
	testkit.Until(t, "the first attempt", func() bool { return r.Status(id).State == wire.StateScheduled })
	before := r.Status(id)
	r.server.Restart()
	testkit.Same(t, r.Status(r.Submit(options, "x")), before)
}

func TestThousandsOfWaitersDelayNoOtherRequest(t *testing.T) {
	onBrokers(t, mainBrokers, func(r *rig) {
		const waiters = 2000
		id := r.Request("s", "x")
		var peers []*testkit.Peer
		for range 4 { // so that no one client's replies pass a stock broker's high-water mark
			peer := testkit.Dial(r, r.endpoint, socket.Options{Type: socket.Dealer})
			for range waiters / 4 {
				peer.Send("", "MDPC01", wire.ServiceWait, id, "99999999999999999999")
			}
			peers = append(peers, peer)
		}
		r.workers("other", 1, echo)
		r.Collect(r.Batch("other", 5))
		r.Want(r.Call(wire.ServiceWait, id, "0"), "300")

		r.workers("s", 1, echo)
		served := 0
		for _, peer := range peers {
			for range waiters / 4 {
				if reply := peer.Receive()[3:]; reply[0] != "300" {
					r.Want(reply, "200", "x")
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
	onBrokers(t, mainBrokers, func(r *rig) {
		peer := testkit.Dial(r, r.endpoint, socket.Options{Type: socket.Dealer})
		startWait := func(id string) {
			peer.Send("", "MDPC01", wire.ServiceWait, id, "60000")
			peer.Send("", "MDPC01", wire.ServiceWait, id, "0")
			peer.Expect("", "MDPC01", wire.ServiceWait, "300")
		}
		closed := r.Request("absent", "x")
		startWait(closed)
		r.Call(wire.ServiceClose, closed)
		peer.Expect("", "MDPC01", wire.ServiceWait, "400")
		startWait(r.Request("absent", "x"))
		r.server.Stop()
		peer.Expect("", "MDPC01", wire.ServiceWait, "300")
	})
}

func TestEachNewJobIsCountedOnceHoweverItCame(t *testing.T) {
	t.Parallel()
	schedule, err := periodic.ParseSchedule("@every 1s", "")
	testkit.Must(t, err)
	r := newRig(t, func(s *config.Settings) {
		s.Periodic = []periodic.Job{{Name: "tick", Schedule: schedule, Service: "ticked", Body: testkit.Frames("x")}}
	})
	r.Batch("s", 3)
	for range 2 {
		r.Submit(`{"key":"mdp"}`, "x")
		fetch(t, http.MethodPost, r.server.URL+"/api/v1/jobs", `{"service": "s", "frames": ["x"], "options": {"key": "http"}}`)
	}
	testkit.WantText(t, metricsOf(t, r.server), `titanic_submitted_total{service="s"} 5`+"\n")
	counted := regexp.MustCompile(`titanic_submitted_total{service="ticked"} [1-9]`)
	testkit.Until(t, "a periodic job is counted", func() bool { return counted.MatchString(metricsOf(t, r.server)) })
}
