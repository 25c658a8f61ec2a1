package config

import (
	"strings"
	"testing"
	"time"

	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
)

func TestFlowFiles(t *testing.T) {
	want := wire.Flow{Key: "k", Jobs: []wire.FlowJob{
		{Name: "007", Service: "Fetch", Frames: testkit.Frames(" 1.10 ", "\xff")},
		{Service: "merge", Frames: testkit.Frames("größe"), After: []string{"007"}, Options: wire.Options{
			Inputs: true, MaxAttempts: 3, TimeLimit: 48 * time.Hour, Meta: wire.NewMeta(map[string]string{"Order.ID": "17"}),
		}},
	}}
	written, err := want.MarshalJSON()
	testkit.Must(t, err)
	for name, text := range map[string]string{
		"f.json": string(written),
		"f.yaml": `
key: k
jobs:
  - {name: 007, service: Fetch, frames: [" 1.10 ", {base64: /w==}]}
  - service: merge
    frames: größe
    options: {after: 007, inputs: yes, max_attempts: 3, time-limit: 2d, meta: {Order.ID: 17}}`,
		"f.toml": `
key = "k"
[[jobs]]
name = "007"
service = "Fetch"
frames = [" 1.10 ", {base64 = "/w=="}]
[[jobs]]
service = "merge"
frames = [{text = "größe"}]
options = {after = ["007"], inputs = true, maxAttempts = 3, time_limit = "2d", meta = {"Order.ID" = 17}}`,
	} {
		for _, saved := range []string{text, "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")} {
			got, err := ReadFlow(write(t, name, saved))
			testkit.Must(t, err)
			testkit.Same(t, got, want)
		}
	}
}

func TestFaultsInFlowsAreNamed(t *testing.T) {
	const job = "jobs:\n- {name: a, service: s, frames: x}\n- {service: s, "
	for text, want := range map[string]string{
		"":                                      `no "jobs"`,
		"jbos: []":                              `did you mean "jobs"?`,
		"jobs: {a: {}}":                         "want a list",
		"jobs: [a]":                             "jobs[0]: want keys",
		job + "frames: []}":                     `f:3: jobs[1]: the job has no body`,
		job + "frames: [~]}":                    "f:3: jobs[1]: frames: a frame is text",
		job + "frames: {a: 1}}":                 "quote text",
		job + "frames: {base64: '!'}}":          "base64",
		job + "frames: x, name: a}":             `f:3: jobs[1] ("a"): an earlier job`,
		job + "frames: x, after: a}":            `unknown key "after"`,
		job + "frames: x, options: {after: b}}": `f:3: jobs[1]: option "after": "b"`,
		job + "frames: x, options: {ordered: true}}":         `needs "group"`,
		job + "frames: x, options: {ttl: 5}}":                `f:3: jobs[1]: options: ttl: "5" has no unit`,
		job + "frames: x, options: {meta: {a: [1]}}}":        `meta: "a": want one value`,
		job + "frames: x, options: {meta: {a: 1, a: 2}}}":    "twice",
		`{"jobs": [{"service": "s", "frames": ["\ud800"]}]}`: "surrogate",
	} {
		_, err := ReadFlow(write(t, "f", text))
		testkit.WantError(t, err, want)
	}
}

func TestGroupsAndCoalescingInTheFile(t *testing.T) {
	s := mustLoad(t, Serve, yamlFlag(t, `
services:
  a: {group-concurrency: 2, shared-limits: true, ordered: true}
periodic:
  - {name: n, service: a, cron: '@daily', options: {coalesce: c, gather: true, group: g, meta: {from: cron}}}`))
	a := s.Services["a"]
	testkit.Same(t, []any{a.GroupConcurrency, a.SharedLimits, *a.Defaults.Ordered}, []any{2, true, true})
	testkit.Same(t, s.Periodic[0].Options, wire.Options{Coalesce: "c", Gather: true, Group: "g", Meta: wire.NewMeta(map[string]string{"from": "cron"})})
	entries := s.Describe()
	testkit.WantText(t, entries[len(entries)-2].Value, `coalesce=c gather=true group=g meta={"from":"cron"}`)
}
