package mdpclient_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"sync"
	"time"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/mdpclient"
	"github.com/titanic/titanic/mdpworker"
)

func ExampleClient_Call() {
	client, stop := startClient()
	defer stop()

	reply, err := client.Call(context.Background(), "upper", []byte("hello"))
	check(err)
	fmt.Printf("%s\n", reply[0])
	// Output: HELLO
}

func ExampleClient_Do() {
	client, stop := startClient()
	defer stop()

	_, err := client.Do(context.Background(), mdpclient.Request{
		Service:  "has-no-worker",
		Body:     [][]byte{[]byte("never sent twice")},
		Timeout:  100 * time.Millisecond,
		Attempts: 1,
	})
	fmt.Println("no reply:", errors.Is(err, mdpclient.ErrNoReply))
	// Output: no reply: true
}

func ExampleClient_Send() {
	client, stop := startClient()
	defer stop()

	var calls []*mdpclient.Pending
	for _, word := range []string{"many", "at", "once"} {
		call, err := client.Send(context.Background(), mdpclient.Request{Service: "upper", Body: [][]byte{[]byte(word)}})
		check(err)
		calls = append(calls, call)
	}
	for _, call := range calls {
		reply, err := call.Reply()
		check(err)
		fmt.Printf("%s\n", reply[0])
	}
	// Output:
	// MANY
	// AT
	// ONCE
}

// startClient returns a client of a new broker, which has a worker of "upper".
func startClient() (client *mdpclient.Client, stop func()) {
	server, stopServer := servertest.Example()
	ctx, cancel := context.WithCancel(context.Background())
	var worker sync.WaitGroup
	worker.Go(func() {
		check(mdpworker.Run(ctx, mdpworker.Config{Service: "upper", Brokers: []string{server.Endpoint}},
			func(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
				return [][]byte{bytes.ToUpper(request.Body[0])}, nil
			}))
	})
	client, err := mdpclient.New(mdpclient.Config{Brokers: []string{server.Endpoint}})
	check(err)
	return client, func() {
		check(client.Close())
		cancel()
		worker.Wait()
		stopServer()
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
