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
	broker, stop := startBroker()
	defer stop()

	client, err := mdpclient.New(mdpclient.Config{Brokers: []string{broker}})
	check(err)
	defer client.Close()
	reply, err := client.Call(context.Background(), "upper", []byte("hello"))
	check(err)
	fmt.Printf("%s\n", reply[0])
	// Output: HELLO
}

func ExampleClient_Do() {
	broker, stop := startBroker()
	defer stop()

	client, err := mdpclient.New(mdpclient.Config{Brokers: []string{broker}})
	check(err)
	defer client.Close()
	_, err = client.Do(context.Background(), mdpclient.Request{
		Service:  "has-no-worker",
		Body:     [][]byte{[]byte("never sent twice")},
		Timeout:  100 * time.Millisecond,
		Attempts: 1,
	})
	fmt.Println("no reply:", errors.Is(err, mdpclient.ErrNoReply))
	// Output: no reply: true
}

func ExampleClient_Send() {
	broker, stop := startBroker()
	defer stop()

	client, err := mdpclient.New(mdpclient.Config{Brokers: []string{broker}})
	check(err)
	defer client.Close()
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

// startBroker stands in for a broker, and for a worker of "upper".
func startBroker() (endpoint string, stop func()) {
	server, stopServer := servertest.Example()
	ctx, cancel := context.WithCancel(context.Background())
	var worker sync.WaitGroup
	worker.Go(func() {
		check(mdpworker.Run(ctx, mdpworker.Config{Service: "upper", Brokers: []string{server.Endpoint}},
			func(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
				return [][]byte{bytes.ToUpper(request.Body[0])}, nil
			}))
	})
	return server.Endpoint, func() {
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
