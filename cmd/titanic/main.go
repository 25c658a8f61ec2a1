// Command titanic runs the Titanic job service, its broker and its workers,
// and talks to them.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

// sameSignalWindow is how long a repeat counts as the same signal. timeout(1) and other
// wrappers deliver one twice: to the process, and to its group.
const sameSignalWindow = 100 * time.Millisecond

func main() { os.Exit(execute(untilSignal(), os.Args[1:])) }

// beforeForcedExit, if set, lets a command act before a second signal ends the process.
var beforeForcedExit atomic.Pointer[func(status int)]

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
			if number, ok := next.(syscall.Signal); ok && (next != first || time.Since(at) > sameSignalWindow) {
				if last := beforeForcedExit.Load(); last != nil {
					(*last)(128 + int(number))
				}
				os.Exit(128 + int(number))
			}
		}
	}()
	return ctx
}

// version is set by the linker in builds made with make.
var version string

func newVersionCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: "  titanic version",
		GroupID: groupSetup,
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "titanic", describeBuild())
			return err
		},
	}
}

// buildVersion falls back on what go install and go build record.
func buildVersion() string {
	if version != "" {
		return version
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}

func describeBuild() string {
	return fmt.Sprintf("%s (%s, %s/%s)", buildVersion(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
