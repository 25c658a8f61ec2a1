package main

import (
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/bintest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
)

func TestTracePrintsSafeLines(t *testing.T) {
	server := servertest.StartBroker(t, func(s *config.Settings) { s.Trace = testkit.AnyPort })
	p := bintest.Start(t, "trace", "--trace", server.Trace, "--no-heartbeats")
	p.Await("tracing")
	peer := testkit.Dial(t, server.Endpoint, socket.Options{Type: socket.Dealer, Identity: "alice"})
	peer.Send("", "MDPW01", "\x04")
	peer.Send("", "MDPC01", "mmi.service", "\x1b[2J")
	p.Await(`<- "alice" client REQUEST "mmi.service" ["\x1b[2J"]`)
	p.Await(`-> "alice" client REPLY "mmi.service" ["404"]`)
	if out := p.Stop().Want(t, 0).Stdout; strings.Contains(out, "HEARTBEAT") || strings.Contains(out, "\x1b") {
		t.Errorf("printed %q", out)
	}
}
