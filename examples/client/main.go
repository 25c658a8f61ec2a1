// Client submits its argument as a job for the service "upper", waits for the
// reply and prints it.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"

	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/tsp"
)

func main() {
	broker := flag.String("broker", mdp.DefaultEndpoint, "the broker's endpoint")
	flag.Parse()
	if err := run(context.Background(), *broker, flag.Arg(0)); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, broker, text string) error {
	client, err := tsp.Dial(broker)
	if err != nil {
		return err
	}
	defer client.Close()

	id, err := client.Submit(ctx, "upper", []byte(text))
	if err != nil {
		return err
	}
	reply, err := client.Wait(ctx, id)
	if err != nil {
		return fmt.Errorf("job %s: %w", id, err)
	}
	for _, frame := range reply {
		fmt.Printf("%s\n", frame)
	}
	return client.CloseJob(ctx, id)
}
