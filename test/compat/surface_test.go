//go:build compat

package compat

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

var (
	commandLine = regexp.MustCompile(`(?m)^  ([a-z][a-z-]*)  +[A-Z]`)
	flagLine    = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)( \S+)?  .*?(\(default [^ )]*[^ ),])?(?:[, ][^()]*\)|\))?$`)
	metricType  = regexp.MustCompile(`(?m)^# TYPE (titanic_.*)$`)
	metricLine  = regexp.MustCompile(`(?m)^(titanic_\w+)\{(.*)\} `)
	metricLabel = regexp.MustCompile(`(\w+)="[^"]*"`)
)

// flags reads the commands and their flags from --help.
func flags(t *testing.T, binary string) (facts []string) {
	for commands := []string{"titanic"}; len(commands) > 0; commands = commands[1:] {
		command := commands[0]
		help := testkit.Run(t, binary, append(strings.Fields(command)[1:], "--help")...)
		_, help, _ = strings.Cut(help, "\nUsage:")
		for _, match := range commandLine.FindAllStringSubmatch(help, -1) {
			commands = append(commands, command+" "+match[1])
		}
		for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
			flag, value := command+" "+match[2], "takes a value"
			if match[3] == "" {
				value = "is a switch"
			} else if strings.Contains(match[3], "[=") {
				value = "may take a value"
			}
			facts = append(facts, flag+" "+value)
			if match[1] != "" {
				facts = append(facts, flag+" is also "+match[1])
			}
			// Help quotes a default or not by the flag's Go type.
			if match[4] = strings.ReplaceAll(match[4], `"`, ""); match[4] != "" {
				facts = append(facts, flag+" has "+match[4][1:])
			}
		}
	}
	return facts
}

// fileOnly has the keys that are neither flags nor variables.
const fileOnly = `
services:
  Mail.Send: {delay: 1s, priority: 2, timeout: 3m, max-attempts: 4, ttl: 5h, keep: 6d, envelope: true,
    concurrency: 7, rate: 8/m, backoff: 9s, max-backoff: 10m, max-jobs: 11, max-bytes: 12MiB}
periodic:
  - {name: report, cron: "30 2 * * mon-fri", time-zone: Europe/Berlin, service: report, body: [a, b],
     options: {delay: 1s, priority: 2, timeout: 3m, max-attempts: 4, ttl: 5h, keep: 6d, envelope: true}}
`

// checkSettings compares the defaults, and how variables and a file with every key are read.
func checkSettings(t *testing.T, released, other string) []string {
	type setting struct{ Name, Value string }
	text, file := fileOnly, filepath.Join(t.TempDir(), "titanic.yaml")
	for _, s := range decode[[]setting](t, testkit.Run(t, released, "config", "--json")) {
		text += s.Name + ":\n"
	}
	testkit.Must(t, os.WriteFile(file, []byte(text), 0o600))
	return differ(func(t *testing.T, binary string) (facts []string) {
		configured, _, status := run(t, "env", "TITANIC_CONFIG="+file, "TITANIC_MAX_JOBS=17", binary, "config", "--json")
		facts = append(facts, fmt.Sprint("a file with every key exits ", status))
		for _, s := range append(decode[[]setting](t, testkit.Run(t, binary, "config", "--json")), decode[[]setting](t, configured)...) {
			facts = append(facts, "setting "+s.Name+" exists")
			for word := range strings.FieldsSeq(s.Value) {
				facts = append(facts, "setting "+s.Name+" has "+word)
			}
		}
		return facts
	})(t, released, other)
}

// checkRoutes compares the OpenAPI descriptions, and calls each released route.
func checkRoutes(t *testing.T, released, other string) []string {
	var paths map[string]any
	return differ(func(t *testing.T, binary string) (facts []string) {
		s := serve(t, binary, "--data", t.TempDir())
		spec := decode[map[string]any](t, s.get("/api/v1/openapi.yaml"))
		if binary == released {
			paths, _ = spec["paths"].(map[string]any)
			paths["/"] = map[string]any{"get": nil}
		}
		for path, item := range paths {
			for _, method := range []string{"get", "post", "delete"} {
				if _, ok := item.(map[string]any)[method]; ok {
					id := s.submit("idle", `"x"`, "")
					status, _ := s.call(strings.ToUpper(method), strings.NewReplacer("{uuid}", id, "{part}", "request", "{index}", "0").Replace(path), "")
					facts = append(facts, fmt.Sprint(method, " ", path, " answers ", status))
				}
			}
		}
		return append(facts, describe(spec, "openapi", spec["paths"], 0)...)
	})(t, released, other)
}

// describe lists the names and types in an OpenAPI file, without its prose, its
// order and the names of its components.
func describe(spec any, path string, node any, depth int) (facts []string) {
	switch node := node.(type) {
	case []any:
		for _, child := range node {
			facts = append(facts, describe(spec, path, child, depth)...)
		}
	case map[string]any:
		if name, ok := node["name"].(string); ok {
			path += " " + name
		}
		for key, child := range node {
			text, isText := child.(string)
			switch {
			case key == "$ref" && depth < 8: // a schema may contain itself
				target := spec
				for _, step := range strings.Split(text, "/")[1:] {
					target = target.(map[string]any)[step]
				}
				facts = append(facts, describe(spec, path, target, depth+1)...)
			case strings.HasSuffix(key, "Of") || key == "content" || key == "schema" || key == "properties":
				facts = append(facts, describe(spec, path, child, depth)...)
			case key == "type" && isText || key == "in" || key == "enum" || !isText && key != "required" && !strings.HasPrefix(key, "example"):
				facts = append(facts, describe(spec, path+" "+key, child, depth)...)
			}
		}
	case string:
		facts = append(facts, path+" = "+node)
	}
	return facts
}

// metrics lists the types and label sets that a busy server and one of a Binary Star pair show.
func metrics(t *testing.T, binary string) (facts []string) {
	busy := serve(t, binary, "--data", t.TempDir())
	busy.fill(binary)
	star := serve(t, binary, "--data", t.TempDir(), "--star", "primary", "--star-bind", testkit.FreeEndpoint(t), "--star-peer", testkit.FreeEndpoint(t))
	text := busy.get("/metrics") + star.get("/metrics")
	for _, match := range metricType.FindAllStringSubmatch(text, -1) {
		facts = append(facts, match[1])
	}
	for _, match := range metricLine.FindAllStringSubmatch(text, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(match[2], -1) {
			if facts = append(facts, match[1]+" has "+label[1]); slices.Contains([]string{"state", "outcome", "reason"}, label[1]) {
				facts = append(facts, match[1]+" has "+label[0])
			}
		}
	}
	return facts
}
