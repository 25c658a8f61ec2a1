package tsp_test

import (
	"context"
	"fmt"
	"time"

	"github.com/titanic/titanic/tsp"
)

// A key makes it safe to submit again, even from another process.
func ExampleClient_SubmitWith_key() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	options := tsp.Options{Key: "order-17"}
	first, err := client.SubmitWith(ctx, "upper", options, []byte("once"))
	check(err)
	again, err := client.SubmitWith(ctx, "upper", options, []byte("once"))
	check(err)
	fmt.Println("same job:", first == again)
	// Output: same job: true
}

func ExampleClient_SubmitWith_schedule() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	id, err := client.SubmitWith(ctx, "upper", tsp.Options{
		Delay:       time.Hour,
		Priority:    new(5),
		MaxAttempts: 3,
		Keep:        24 * time.Hour,
	}, []byte("later"))
	check(err)
	status, err := client.Status(ctx, id)
	check(err)
	fmt.Println(status.State, "with priority", status.Priority)
	// Output: scheduled with priority 5
}

func ExampleClient_SubmitBatch() {
	client, stop := startClient()
	defer stop()
	ctx := context.Background()

	ids, err := client.SubmitBatch(ctx, "upper", tsp.Options{}, [][]byte{[]byte("port"), []byte("starboard")})
	check(err)
	for _, id := range ids {
		reply, err := client.Wait(ctx, id)
		check(err)
		fmt.Printf("%s\n", reply[0])
	}
	// Output:
	// PORT
	// STARBOARD
}
