package tsp_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/tsp"
)

func ExampleNewClient_curve() {
	newKey := func() curve.SecretKey {
		key, err := curve.NewSecretKey() // a program would use curve.ParseSecretKey
		check(err)
		return key
	}
	serverKey, allowed, stranger := newKey(), newKey(), newKey()
	server, stop := servertest.Example(func(s *config.Settings) {
		s.CurveServer = &curve.Server{Secret: serverKey, Clients: []curve.PublicKey{allowed.Public()}}
	})
	defer stop()

	for _, key := range []curve.SecretKey{allowed, stranger} {
		client, err := tsp.NewClient(tsp.Config{
			Brokers: []string{server.Endpoint},
			Curve:   &curve.Client{Secret: key, Server: serverKey.Public()},
		})
		check(err)
		_, err = client.Submit(context.Background(), "upper", []byte("secret"))
		fmt.Println("stored:", err == nil, "refused:", errors.Is(err, curve.ErrRefused))
		check(client.Close())
	}
	// Output:
	// stored: true refused: false
	// stored: false refused: true
}
