package server_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

func TestServersOnOneDatabase(t *testing.T) {
	t.Parallel()
	cluster := pgtest.New(t)
	shared := func(s *config.Settings) { s.Postgres, s.Timeout = cluster.URL(), time.Hour }
	a, b := newRig(t, shared), newRig(t, shared)

	// Any server answers for any job, whichever has the workers.
	b.workers("there", 2, echo)
	a.Collect(a.Batch("there", 50))
	b.wantRuns(50)
	id := a.Submit(`{"key":"k"}`, "x")
	b.Want([]string{b.Submit(`{"key":"k"}`, "x")}, id)

	// The jobs of a server that stops move to the other.
	b.workers("s", 1, b.gated(nil))
	b.awaitRuns(51)
	b.server.Stop()
	a.workers("s", 1, echo)
	a.Want(a.Outcome(id), "200", "x")

	// Without the database requests are refused, and then served again.
	testkit.Must(t, cluster.Crash(testkit.Context(t)))
	a.WantRefusal(a.Call(wire.ServiceRequest, "s", "x"), "500", wire.CodeStorage)
	a.WantRefusal(a.Call(wire.ServiceReply, id), "500", wire.CodeStorage)
	a.Want(a.Call(wire.ServiceClose, id), "500")
	testkit.Must(t, cluster.Restart(testkit.Context(t)))
	var reply []string
	testkit.Until(t, "the server recovers", func() bool {
		reply = a.Call(wire.ServiceRequest, "s", "after")
		return reply[0] == "200"
	})
	testkit.Until(t, "the job runs", func() bool { return a.Call(wire.ServiceReply, reply[1])[0] == "200" })
}

func metricsOf(t *testing.T, s *servertest.Server) string {
	return fetch(t, http.MethodGet, s.URL+"/metrics", "")
}

func fetch(t *testing.T, method, url, body string) string {
	request, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	testkit.Must(t, err)
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	testkit.Must(t, err)
	text, err := io.ReadAll(response.Body)
	testkit.Must(t, err)
	testkit.Must(t, response.Body.Close())
	return string(text)
}

func TestTitanicCastsNoVoteWhenThePairIsCut(t *testing.T) {
	t.Parallel()
	primaryState, backupState := testkit.FreeEndpoint(t), testkit.FreeEndpoint(t)
	toPrimary, toBackup := brokertest.NewProxy(t, primaryState), brokertest.NewProxy(t, backupState)
	half := func(role, bind, peer string) *servertest.Server {
		return servertest.StartBroker(t, func(s *config.Settings) { s.Star, s.StarBind, s.StarPeer = role, bind, peer })
	}
	primary, backup := half("primary", primaryState, toBackup.Endpoint), half("backup", backupState, toPrimary.Endpoint)
	passive := func() bool { return strings.Contains(metricsOf(t, backup), `titanic_star_state{state="passive"} 1`) }
	testkit.Until(t, "the pair settles", passive)

	r, atBackup := newRig(t, joining(primary.Endpoint, backup.Endpoint)), rigAt(t, backup.Endpoint)
	r.workers("s", 1, echo)
	atBackup.workers("stranded", 1, echo)
	stranded := r.Batch("stranded", 5)

	toPrimary.Cut(true)
	toBackup.Cut(true)
	testkit.Until(t, "the backup misses the primary", func() bool {
		r.Collect(r.Batch("s", 3))
		return strings.Contains(metricsOf(t, backup), "titanic_star_peer_up 0")
	})
	r.server.Restart()
	r.Collect(r.Batch("s", 3))
	r.Want(r.Call(wire.ServiceWait, stranded[0], "500"), "300")
	testkit.Same(t, passive(), true) // Titanic's own traffic is no vote

	primary.Stop()
	atBackup.Want(atBackup.Call(mdp.MMIService, "stranded"), "200") // a client's vote
	atBackup.Collect(stranded)
}
