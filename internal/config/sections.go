package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/wire"
)

// fields are the keys of one part of the file.
type fields map[string]value

func (f fields) names() []string { return slices.Sorted(maps.Keys(f)) }

func serviceFields(s *Service) fields {
	f := defaultFields(&s.Defaults)
	// "none" undoes what the section "defaults" sets. It is a fine name for a group.
	o := &s.Defaults
	for name, d := range map[string]*time.Duration{"timeout": &o.Timeout, "time-limit": &o.TimeLimit, "ttl": &o.TTL, "keep": &o.Keep} {
		f[name] = orZero(f[name], d, "none")
	}
	f["max-attempts"] = orZero(f["max-attempts"], &o.MaxAttempts, "none")
	f["group"] = anyText(&o.Group, "TEXT")
	// Here 0 could be meant as "stop", so it must not mean full speed.
	f["concurrency"] = orZero(count(&s.Concurrency), &s.Concurrency, "none")
	f["group-concurrency"] = orZero(count(&s.GroupConcurrency), &s.GroupConcurrency, "none")
	f["shared-limits"] = boolean(&s.SharedLimits)
	f["rate"] = orZero(rate(&s.Rate), &s.Rate, "none")
	f["backoff"] = duration(&s.Backoff)
	f["max-backoff"] = duration(&s.MaxBackoff)
	f["max-jobs"] = optional(count(&s.MaxJobs), &s.MaxJobs)
	f["max-bytes"] = optional(size(&s.MaxBytes), &s.MaxBytes)
	return f
}

// fill sets the fields that keys has values for.
func (r *fileReader) fill(f fields, keys map[string]node, location string) {
	for _, name := range f.names() {
		if n, ok := keys[name]; ok {
			r.addError(n, within(location, name), n.assignTo(f[name]))
		}
	}
}

func (n node) assignTo(v value) error {
	if n.shape != mapping || v.setPair == nil {
		text, err := n.scalarText()
		if err != nil {
			return err
		}
		return v.Set(strings.TrimSpace(text))
	}
	for _, pair := range n.children {
		text, err := pair.scalarText()
		if err == nil {
			err = v.setPair(pair.key, text)
		}
		if err != nil {
			return fmt.Errorf("%.64q: %w", pair.key, err)
		}
	}
	return nil
}

// named returns a section's entries, each with its name as its key. The section
// maps names to entries, or lists entries that have a "name".
func (r *fileReader) named(section node, location string) []node {
	if section.shape == scalar {
		r.addError(section, location, errors.New("want names, each with its settings below it"))
	}
	var entries []node
	seen := map[string]bool{}
	for _, entry := range section.children {
		if section.shape == list {
			at := slices.IndexFunc(entry.children, func(n node) bool { return normalizeKey(n.key) == "name" && n.text != "" })
			if at < 0 {
				r.addError(entry, location, errors.New(`an entry has no "name"`))
				continue
			}
			entry.key = entry.children[at].text
			entry.children = slices.Delete(slices.Clone(entry.children), at, at+1)
		}
		if seen[entry.key] {
			r.addError(entry, location, fmt.Errorf("%q is given twice; keep one", entry.key))
		}
		seen[entry.key] = true
		entries = append(entries, entry)
	}
	return entries
}

func (r *fileReader) services(section node, defaults Service) map[string]Service {
	services := map[string]Service{}
	for _, entry := range r.named(section, servicesKey) {
		location := fmt.Sprintf("%s: %q", servicesKey, entry.key)
		if at := slices.IndexFunc(entry.children, func(n node) bool { return n.shape == mapping }); at >= 0 {
			r.addError(entry, location, fmt.Errorf("%q has keys below it; put options beside the other settings, and quote a name with dots, as in [services.%q]",
				entry.children[at].key, entry.key+"."+entry.children[at].key))
			continue
		}
		r.addError(entry, location, wire.CheckService(entry.key))
		services[entry.key] = r.service(entry, location, defaults)
	}
	return services
}

// service reads a service's keys. It has those of defaults that it does not set.
func (r *fileReader) service(entry node, location string, defaults Service) Service {
	s := defaults
	s.Backoff, s.MaxBackoff = 0, 0
	f := serviceFields(&s)
	keys := r.keys(entry, location, f.names())
	if _, given := keys["delay"]; given {
		s.Defaults.RunAt = time.Time{} // how a delay of zero is kept
	}
	r.fill(f, keys, location)
	if s.MaxBackoff > 0 && s.Backoff > s.MaxBackoff {
		r.addError(entry, location, errors.New("backoff and max-backoff contradict each other: the first must not be longer"))
	}
	s.MaxBackoff = cmp.Or(s.MaxBackoff, max(defaults.MaxBackoff, s.Backoff))
	s.Backoff = cmp.Or(s.Backoff, min(defaults.Backoff, s.MaxBackoff))
	// "ordered" needs no group here: it is then for the jobs that name one.
	err := cmp.Or(wire.Options{Group: "any"}.WithDefaults(s.Defaults).Check(), wire.Options{Group: s.Defaults.Group}.Check())
	if r.addError(entry, location, err); err != nil {
		return defaults // so that the fault is named once
	}
	return s
}

func (r *fileReader) periodic(section node) []periodic.Job {
	var jobs []periodic.Job
	for _, entry := range r.named(section, periodicKey) {
		location := fmt.Sprintf("%s: %q", periodicKey, entry.key)
		job := periodic.Job{Name: entry.key, Body: [][]byte{{}}}
		var expression, zone, overlap string
		f := fields{"cron": anyText(&expression, ""), "time-zone": anyText(&zone, ""), "service": anyText(&job.Service, ""),
			"overlap": choice(&overlap, "allow", "skip")}
		keys := r.keys(entry, location, append(f.names(), "body", "options"))
		r.fill(f, keys, location)
		options, inOptions := periodicFields(&job.Options), within(location, "options")
		r.fill(options, r.keys(keys["options"], inOptions, options.names()), inOptions)
		if body, ok := keys["body"]; ok {
			texts, err := body.texts()
			r.addError(body, within(location, "body"), err)
			job.Body = nil
			for _, text := range texts {
				job.Body = append(job.Body, []byte(text))
			}
		}
		if job.Name == "" || expression == "" || job.Service == "" {
			r.addError(entry, location, errors.New(`a periodic job needs a name, "cron" and "service"`))
			continue
		}
		var err error
		job.SkipOverlap = overlap == "skip"
		job.Schedule, err = periodic.ParseSchedule(expression, zone)
		r.addError(entry, location, cmp.Or(err, wire.CheckService(job.Service), job.Options.Check()))
		jobs = append(jobs, job)
	}
	return jobs
}
