package main

import "github.com/spf13/cobra"

func init() { register(newResumeCommand) }

func newResumeCommand() *cobra.Command {
	return withPausing(false, &cobra.Command{
		Use:     "resume SERVICE...",
		Short:   "Send a paused service's jobs again",
		Example: "  titanic resume mail",
	})
}
