package brokertest

import (
	"testing"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/testing/testkit"
)

// Keys is a secured broker's settings, and those of peers that it treats differently.
type Keys struct {
	Server                   *curve.Server
	Client, Worker, Operator *curve.Client
	// Refused has each way to be turned away, by name.
	Refused map[string]*curve.Client
}

// NewKeys makes random keys.
func NewKeys(t testing.TB) Keys {
	t.Helper()
	var secrets [5]curve.SecretKey
	for i := range secrets {
		var err error
		secrets[i], err = curve.NewSecretKey()
		testkit.Must(t, err)
	}
	server, client, worker, operator, stranger := secrets[0], secrets[1], secrets[2], secrets[3], secrets[4]
	return Keys{
		Server: &curve.Server{
			Secret: server, Clients: []curve.PublicKey{client.Public()}, Workers: []curve.PublicKey{worker.Public()},
			Operators: []curve.PublicKey{operator.Public()},
		},
		Client:   &curve.Client{Secret: client, Server: server.Public()},
		Worker:   &curve.Client{Secret: worker, Server: server.Public()},
		Operator: &curve.Client{Secret: operator, Server: server.Public()},
		Refused: map[string]*curve.Client{
			"no key":           nil,
			"unlisted key":     {Secret: stranger, Server: server.Public()},
			"wrong server key": {Secret: client, Server: stranger.Public()},
		},
	}
}
