package tsp_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"sync"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/tsp"
)

func Example() {
	server, stop := startTitanic()
	defer stop()
	ctx := context.Background()

	client, err := tsp.Dial(server.Endpoint)
	check(err)
	defer client.Close()

	id, err := client.Submit(ctx, "upper", []byte("all aboard"))
	check(err)
	reply, err := client.Wait(ctx, id)
	check(err)
	fmt.Printf("%s\n", reply[0])
	check(client.CloseJob(ctx, id))
	// Output: ALL ABOARD
}

// startTitanic stands in for titanic serve, and for a worker of "upper" that
// fails empty jobs.
func startTitanic() (server *servertest.Server, stop func()) {
	server, stopServer := servertest.Example(func(s *config.Settings) { s.Freelance = []string{servertest.AnyPort} })
	ctx, cancel := context.WithCancel(context.Background())
	var worker sync.WaitGroup
	worker.Go(func() {
		check(mdpworker.Run(ctx, mdpworker.Config{Service: "upper", Brokers: []string{server.Endpoint}},
			func(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
				if len(request.Body[0]) == 0 {
					return nil, mdpworker.Permanent(errors.New("there is no text"))
				}
				return [][]byte{bytes.ToUpper(request.Body[0])}, nil
			}))
	})
	return server, func() {
		cancel()
		worker.Wait()
		stopServer()
	}
}

// startClient is startTitanic and a client of it.
func startClient() (client *tsp.Client, stop func()) {
	server, stopServer := startTitanic()
	client, err := tsp.Dial(server.Endpoint)
	check(err)
	return client, func() {
		check(client.Close())
		stopServer()
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
