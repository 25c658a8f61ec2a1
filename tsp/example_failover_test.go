package tsp_test

import (
	"context"
	"fmt"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/tsp"
)

func ExampleDial_failover() {
	primary, stopPrimary := servertest.Example()
	backup, stop := startTitanic()
	defer stop()
	stopPrimary()

	client, err := tsp.Dial(primary.Endpoint, backup.Endpoint)
	check(err)
	defer client.Close()
	_, err = client.Submit(context.Background(), "upper", []byte("hello"))
	fmt.Println("stored:", err == nil)
	// Output: stored: true
}

// Servers that run with --freelance need no broker between them and the client.
func ExampleNewClient_freelance() {
	server, stop := startTitanic()
	defer stop()
	ctx := context.Background()

	client, err := tsp.NewClient(tsp.Config{Servers: []string{server.Freelance}, Strategy: tsp.AskAll})
	check(err)
	defer client.Close()
	id, err := client.Submit(ctx, "upper", []byte("direct"))
	check(err)
	reply, err := client.Wait(ctx, id)
	check(err)
	fmt.Printf("%s\n", reply[0])
	// Output: DIRECT
}
