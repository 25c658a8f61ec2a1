// Command titanic runs the Titanic job service, its broker and its workers,
// and talks to them.
package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"
	"time"
)

// echoTime is how long a repeat counts as the same signal. timeout(1) and other
// wrappers deliver one twice: to the process, and to its group.
const echoTime = 100 * time.Millisecond

func main() { os.Exit(execute(untilSignal(), os.Args[1:])) }

// untilSignal returns a context that the first SIGINT or SIGTERM ends. The
// second ends the process, with the status that a shell gives to such a death.
func untilSignal() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM)
	go func() {
		first, at := <-signals, time.Now()
		cancel()
		for next := range signals {
			if number, ok := next.(syscall.Signal); ok && (next != first || time.Since(at) > echoTime) {
				os.Exit(128 + int(number))
			}
		}
	}()
	return ctx
}
