package server_test

import (
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/brokerrig"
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
	a.collect(a.batch("there", 50))
	b.wantRuns(50)
	id := a.submit(`{"key":"k"}`, "x")
	b.want([]string{b.submit(`{"key":"k"}`, "x")}, id)

	// The jobs of a server that stops move to the other.
	b.workers("s", 1, b.gated(nil))
	b.awaitRuns(51)
	b.server.Stop()
	a.workers("s", 1, echo)
	a.want(a.outcome(id), "200", "x")

	// Without the database requests are refused, and then served again.
	testkit.Must(t, cluster.Crash(testkit.Context(t)))
	a.wantRefusal(a.call(wire.ServiceRequest, "s", "x"), "500", wire.CodeStorage)
	a.wantRefusal(a.call(wire.ServiceReply, id), "500", wire.CodeStorage)
	a.want(a.call(wire.ServiceClose, id), "500")
	testkit.Must(t, cluster.Restart(testkit.Context(t)))
	var reply []string
	testkit.Until(t, "the server recovers", func() bool {
		reply = a.call(wire.ServiceRequest, "s", "after")
		return reply[0] == "200"
	})
	testkit.Until(t, "the job runs", func() bool { return a.call(wire.ServiceReply, reply[1])[0] == "200" })
}

func metricsOf(t *testing.T, s *servertest.Server) string {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, s.URL+"/metrics", nil)
	testkit.Must(t, err)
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
	toPrimary, toBackup := brokerrig.NewProxy(t, primaryState), brokerrig.NewProxy(t, backupState)
	half := func(role, bind, peer string) *servertest.Server {
		return servertest.StartBroker(t, func(s *config.Settings) { s.Star, s.StarBind, s.StarPeer = role, bind, peer })
	}
	primary, backup := half("primary", primaryState, toBackup.Endpoint), half("backup", backupState, toPrimary.Endpoint)
	passive := func() bool { return strings.Contains(metricsOf(t, backup), `titanic_star_state{state="passive"} 1`) }
	testkit.Until(t, "the pair settles", passive)

	r, atBackup := newRig(t, joining(primary.Endpoint, backup.Endpoint)), rigAt(t, backup.Endpoint)
	r.workers("s", 1, echo)
	atBackup.workers("stranded", 1, echo)
	stranded := r.batch("stranded", 5)

	toPrimary.Cut(true)
	toBackup.Cut(true)
	testkit.Until(t, "the backup misses the primary", func() bool {
		r.collect(r.batch("s", 3))
		return strings.Contains(metricsOf(t, backup), "titanic_star_peer_up 0")
	})
	r.server.Restart()
	r.collect(r.batch("s", 3))
	r.want(r.call(wire.ServiceWait, stranded[0], "500"), "300")
	if !passive() {
		t.Fatal("Titanic's own traffic made the backup active")
	}

	primary.Stop()
	atBackup.want(atBackup.call(mdp.MMIService, "stranded"), "200") // a client's vote
	atBackup.collect(stranded)
}
