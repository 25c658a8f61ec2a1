package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/titanic/titanic/mdp"
)

// Entry is one effective setting, fit to show.
type Entry struct {
	Name   string `json:"name"`
	Value  string `json:"value"` // empty for none; secrets are hidden
	Source string `json:"source"`
}

// Describe lists every setting, and then the file's services and periodic jobs.
func (s Settings) Describe() []Entry {
	var entries []Entry
	for _, row := range table {
		entries = append(entries, Entry{row.name, row.value(&s).String(), s.sources[row.name].String()})
	}
	for _, name := range slices.Sorted(maps.Keys(s.Services)) {
		service := s.Services[name]
		entries = append(entries, Entry{fmt.Sprintf("%s[%s]", servicesKey, name), serviceFields(&service).describe(), FromFile.String()})
	}
	for _, job := range s.Periodic {
		text := fmt.Sprintf("cron=%v service=%s body=%s %s", job.Schedule, job.Service, formatSize(mdp.Size(job.Body)), optionFields(&job.Options).describe())
		entries = append(entries, Entry{fmt.Sprintf("%s[%s]", periodicKey, job.Name), strings.TrimSpace(text), FromFile.String()})
	}
	return entries
}

// describe lists the fields that are set.
func (f fields) describe() string {
	unset := serviceFields(new(Service))
	var parts []string
	for _, name := range f.names() {
		if text := f[name].String(); text != unset[name].String() {
			parts = append(parts, name+"="+text)
		}
	}
	return strings.Join(parts, " ")
}
