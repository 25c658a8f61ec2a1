package mdpclient_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/brokertest"
	"github.com/titanic/titanic/internal/testing/mdptest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/transport/socket"
	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpclient"
	"github.com/titanic/titanic/mdpworker"
)

func TestClientAndWorkerSpeakEachDialect(t *testing.T) {
	for _, name := range []mdp.Dialect{mdp.MDP02, mdp.Majortomo, mdp.ZProto} {
		for _, endpoint := range []string{brokertest.StartStockIn(t, name, "", brokertest.NoMMI).Endpoint, brokertest.Start(t, brokertest.Quiet).Endpoint} {
			t.Run(string(name), func(t *testing.T) {
				t.Parallel()
				testkit.Background(t, func(ctx context.Context) error {
					config := mdpworker.Config{Service: "echo", Brokers: []string{endpoint}, Dialect: name, Log: testkit.Log(t)}
					return mdpworker.Run(ctx, config, func(_ context.Context, r *mdpworker.Request) ([][]byte, error) { return r.Body, nil })
				})
				client := mdptest.Connect(t, mdpclient.Config{Dialect: name}, endpoint)
				mdptest.WantReply(t, mdptest.Send(t, client, "", "x"), "", "x")
			})
		}
	}
}

func TestWhatADialectCannotCarryIsRefused(t *testing.T) {
	_, err := mdpclient.New(mdpclient.Config{Dialect: "mdp03"})
	testkit.WantError(t, err, "not a dialect", "zproto")
	client := mdptest.Connect(t, mdpclient.Config{Dialect: mdp.ZProto}, testkit.FreeEndpoint(t))
	_, err = client.Call(t.Context(), strings.Repeat("s", 256))
	testkit.WantError(t, err, "at most 255")
}

func TestSilenceFromTheStartNamesTheDialect(t *testing.T) {
	client := mdptest.Connect(t, mdpclient.Config{Timeout: 10 * time.Millisecond, Attempts: 1}, mdptest.Listen(t, "").Endpoint)
	_, err := client.Call(t.Context(), "echo")
	testkit.WantError(t, err, "does not speak mdp01, set --dialect")
}

func TestAReplyThatWasCutShortIsAnError(t *testing.T) {
	broker := mdptest.Listen(t, "")
	client := mdptest.Connect(t, mdpclient.Config{Dialect: mdp.MDP02}, broker.Endpoint)
	const partial, final = "\x02", "\x03"
	for _, commands := range [][]string{{final}, {partial, final}, {partial, partial}} {
		call := mdptest.Send(t, client, "x")
		to := broker.Receive()[0]
		for _, command := range commands {
			broker.Send(append([]string{to, "MDPC02", command, "echo"}, make([]string, socket.MaxFrames/len(commands)+1)...)...)
		}
		_, err := call.Reply()
		testkit.WantIs(t, err, mdpclient.ErrReplyTooLarge)
	}
	call := mdptest.Send(t, client, "x")
	to := broker.Receive()[0]
	broker.Send(to, "MDPC02", partial, "echo", "a")
	broker.Send(to, "MDPC02", final, "echo", "b")
	mdptest.WantReply(t, call, "a", "b")
}
