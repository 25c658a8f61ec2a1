package tsp_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/titanic/titanic/tsp"
)

func ExampleClient_Reply() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.Submit(ctx, "has-no-worker", []byte("hello"))
	check(err)
	_, err = client.Reply(ctx, id)
	fmt.Println("pending:", errors.Is(err, tsp.ErrPending))

	check(client.CloseJob(ctx, id))
	_, err = client.Reply(ctx, id)
	fmt.Println("unknown:", errors.Is(err, tsp.ErrUnknown))
	// Output:
	// pending: true
	// unknown: true
}

func ExampleClient_Wait_failure() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.Submit(ctx, "upper", []byte(""))
	check(err)
	_, err = client.Wait(ctx, id)
	if failure, ok := errors.AsType[*tsp.Error](err); ok && failure.Code == tsp.CodeFailed {
		fmt.Println("failed:", failure.Text)
	}
	// Output: failed: there is no text
}

func ExampleClient_Status() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.Submit(ctx, "upper", []byte("hello"))
	check(err)
	_, err = client.Wait(ctx, id)
	check(err)
	status, err := client.Status(ctx, id)
	check(err)
	fmt.Println(status.Service, status.State, status.Attempts)
	// Output: upper done 1
}
