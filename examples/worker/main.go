// Worker serves "upper" until it is interrupted.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"log"
	"os"
	"os/signal"
	"syscall"
	"unicode/utf8"

	"github.com/titanic/titanic/mdp"
	"github.com/titanic/titanic/mdpworker"
)

func main() {
	broker := flag.String("broker", mdp.DefaultEndpoint, "the broker's endpoint")
	flag.Parse()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := mdpworker.Run(ctx, mdpworker.Config{Service: "upper", Brokers: []string{*broker}, Concurrency: 4}, upper)
	stop()
	if err != nil {
		log.Fatal(err)
	}
}

func upper(_ context.Context, request *mdpworker.Request) ([][]byte, error) {
	text := bytes.Join(request.Body, nil)
	if !utf8.Valid(text) {
		return nil, mdpworker.Permanent(errors.New("the text is not UTF-8"))
	}
	return [][]byte{bytes.ToUpper(text)}, nil
}
