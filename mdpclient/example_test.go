package mdpclient_test

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/mdpclient"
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
		Body:     [][]byte{[]byte("sent only once")},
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
	server, stopServer := servertest.ExampleWithWorker()
	client, err := mdpclient.New(mdpclient.Config{Brokers: []string{server.Endpoint}})
	check(err)
	return client, func() {
		check(client.Close())
		stopServer()
	}
}

var check = servertest.Must
