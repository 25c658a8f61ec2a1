package broker_test

import (
	"context"
	"log"
	"log/slog"
	"os"
	"os/signal"

	"github.com/titanic/titanic/broker"
)

func ExampleRun() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := broker.Run(ctx, broker.Config{Endpoint: "tcp://127.0.0.1:5555", Log: slog.Default()}); err != nil {
		log.Print(err)
	}
}
