package main

import (
	"errors"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/internal/client/apiclient"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/store"
)

// filterFlags are the flags that select jobs.
type filterFlags struct {
	cmd      *cobra.Command
	states   []string
	filter   apiclient.Filter
	retrying bool
}

var filterNames = []string{"service", "state", "key", "group", "meta", "error", "reason", "retrying"}

// addFilterFlags has --state take these states.
func addFilterFlags(cmd *cobra.Command, states ...store.State) *filterFlags {
	f := &filterFlags{cmd: cmd}
	for _, state := range states {
		f.states = append(f.states, string(state))
	}
	flags := cmd.Flags()
	flags.String("service", "", "only jobs of this service")
	flags.StringVar(&f.filter.State, "state", "", "only jobs in this state: "+strings.Join(f.states, ", "))
	flags.StringVar(&f.filter.Key, "key", "", "only jobs submitted with this key")
	flags.StringVar(&f.filter.Group, "group", "", "only jobs of this group")
	flags.Var(config.MetaFlag(&f.filter.Meta), "meta", "only jobs with this pair; repeatable")
	flags.StringVar(&f.filter.Error, "error", "", "only jobs whose last error has this `TEXT`, in either case")
	flags.StringVar(&f.filter.Reason, "reason", "", "only jobs of this `ID` from titanic failures")
	flags.BoolVar(&f.retrying, "retrying", false, "only scheduled or pending jobs that have failed an attempt")
	cobra.CheckErr(errors.Join(
		cmd.RegisterFlagCompletionFunc("service", completeServices(anyService)),
		cmd.RegisterFlagCompletionFunc("state", cobra.FixedCompletions(f.states, cobra.ShellCompDirectiveNoFileComp))))
	return f
}

// given reports whether any of the flags is set.
func (f *filterFlags) given() bool { return slices.ContainsFunc(filterNames, f.cmd.Flags().Changed) }

// read returns the filter, whose service may be in args. It refuses an empty value, which would select all.
func (f *filterFlags) read(args []string) (filter apiclient.Filter, err error) {
	flags := f.cmd.Flags()
	if filter = f.filter; flags.Changed("state") && !slices.Contains(f.states, filter.State) {
		return filter, usagef("--state %q is not one of %s", filter.State, strings.Join(f.states, ", "))
	}
	if filter.Service, err = chosenService(f.cmd, args); err != nil {
		return filter, err
	}
	for _, name := range []string{"key", "group", "error", "reason"} {
		if flag := flags.Lookup(name); flag.Changed && flag.Value.String() == "" {
			return filter, usagef("--%s is empty; give a value or leave it out", name)
		}
	}
	for name := range filter.Meta.All() {
		if strings.Contains(name, ":") {
			return filter, usagef("--meta cannot search for the name %q, as it has a colon", name)
		}
	}
	if flags.Changed("retrying") {
		filter.Retrying = &f.retrying
	}
	return filter, nil
}
