package config

import (
	"cmp"
	"fmt"
	"maps"
	"slices"

	"github.com/titanic/titanic/curve"
)

// reloadable are the rows of the table that a running server takes up. It takes up the file's sections too.
var reloadable = Set{
	"timeout", "max-jobs", "max-bytes", "allow-client", "allow-worker", "allow-operator",
	"http-token", "http-token-file", "http-client-token", "http-client-token-file", "http-worker-token", "http-worker-token-file",
}

// Reloaded is what reading the settings again has found.
type Reloaded struct {
	// Settings are the new ones, but with the old values of those that need a restart.
	Settings Settings
	Changes  []Change
	// NeedRestart names the settings that differ from those that the server started with.
	NeedRestart []string
}

// Change is one difference, fit to show. An empty value means none.
type Change struct{ Setting, From, To string }

// Reload reads the files again for settings that came from Load, under the same
// flags and environment. It changes nothing in s, and its errors are those of Load.
func (s *Settings) Reload() (Reloaded, error) {
	read, err := s.loader.load()
	if err != nil {
		return Reloaded{}, err
	}
	next := *s
	next.Defaults, next.Services, next.Periodic, next.Warnings = read.Defaults, read.Services, read.Periodic, read.Warnings
	next.Timeout, next.MaxJobs, next.MaxBytes = read.Timeout, read.MaxJobs, read.MaxBytes
	next.HTTPToken, next.HTTPClientToken, next.HTTPWorkerToken = read.HTTPToken, read.HTTPClientToken, read.HTTPWorkerToken
	next.sources = maps.Clone(s.sources)
	for _, name := range reloadable {
		next.sources[name] = read.sources[name]
	}
	if s.CurveServer != nil && read.CurveServer != nil {
		next.CurveServer = new(*read.CurveServer)
		next.CurveServer.Secret = s.CurveServer.Secret
	}
	return Reloaded{Settings: next, Changes: changes(s.reloadableValues(), next.reloadableValues()), NeedRestart: s.needRestart(&read)}, nil
}

func (s *Settings) needRestart(read *Settings) (names []string) {
	keys := func(of *Settings) curve.Client { return *cmp.Or(of.CurveClient, new(curve.Client)) }
	for _, row := range table {
		differs := row.value(s).String() != row.value(read).String()
		switch row.name { // These show less than they hold.
		case "postgres":
			differs = s.Postgres != read.Postgres
		case "curve-key-file":
			differs = keys(s).Secret != keys(read).Secret
		case "curve-server-key":
			differs = cmp.Or(s.keys.server, read.keys.server) != "" && keys(s).Server != keys(read).Server
		}
		if differs && s.loader.set.has(row.name) && !slices.Contains(reloadable, row.name) {
			names = append(names, row.name)
		}
	}
	return names
}

// shownValue is a value in two parts, since tokens and bodies stay out of the log.
type shownValue struct{ shown, hidden string }

// reloadableValues has an entry for each thing that is set and that a reload can change.
func (s *Settings) reloadableValues() map[string]shownValue {
	set, values := s.loader.set, map[string]shownValue{}
	for _, t := range s.tokens(set) {
		if *t.text != "" {
			values[t.name] = shownValue{hidden, *t.text}
		}
	}
	if c := s.CurveServer; c != nil {
		for name, keys := range map[string][]curve.PublicKey{"allow-client": c.Clients, "allow-worker": c.Workers, "allow-operator": c.Operators} {
			for _, key := range keys {
				values[entryName(name, key.String())] = shownValue{shown: "allowed"}
			}
		}
	}
	if !set.has("data") {
		return values // a lone broker
	}
	for _, row := range table {
		if slices.Contains(Set{"timeout", "max-jobs", "max-bytes"}, row.name) && s.given(row.name) {
			values[row.name] = shownValue{shown: row.value(s).String()}
		}
	}
	values[defaultsKey] = shownValue{shown: s.Defaults.describe()}
	for name, service := range s.Services {
		values[entryName(servicesKey, name)] = shownValue{shown: service.describe()}
	}
	for _, job := range s.Periodic {
		values[entryName(periodicKey, job.Name)] = shownValue{describePeriodic(job), fmt.Sprintf("%q", job.Body)}
	}
	return values
}

func changes(before, after map[string]shownValue) (found []Change) {
	all := maps.Clone(before)
	maps.Copy(all, after)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if before[name] != after[name] {
			found = append(found, Change{name, before[name].shown, after[name].shown})
		}
	}
	return found
}
