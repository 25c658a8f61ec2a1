// Package config reads Titanic's settings. One table drives the flags, the
// environment, the file, the checks and their description.
package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/server/periodic"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/mdp"
)

// Settings are checked and ready for use. An empty string or list means "none",
// and a zero quota "no bound". Sizes are in bytes.
type Settings struct {
	Bind string
	// Brokers is empty for a server with its built-in broker, and never for a client.
	Brokers []string
	Dialect mdp.Dialect
	// Freelance and Feed have at most one endpoint for a server.
	Freelance, Feed   []string
	FreelanceIdentity string
	Trace             string

	Data     string
	Postgres string // replaces Data; may hold a password

	Timeout, Heartbeat    time.Duration
	MaxSize, MaxReplySize int64
	MaxJobs, MaxBytes     int64
	SendDisconnect        bool

	QueueExpiry time.Duration
	QueueLimit  int
	QueueBytes  int64 // zero leaves it to the broker

	Star               string // "primary", "backup" or empty
	StarBind, StarPeer string
	Peers              []string
	Pirates            []Pirate

	HTTP                               string // empty if it is off
	HTTPToken                          string // also when it comes from a file
	HTTPClientToken, HTTPWorkerToken   string // likewise
	HTTPTLSCert, HTTPTLSKey, HTTPTLSCA string // paths
	HTTPHosts                          []string

	// CurveServer is for sockets that listen, and CurveClient for those that
	// connect. Both are nil without CurveZMQ.
	CurveServer *curve.Server
	CurveClient *curve.Client

	Verbose   bool
	LogFormat string // "text" or "json"

	Defaults Service            // of every service that is not in Services
	Services map[string]Service // only those that the file names
	Periodic []periodic.Job

	// Warnings are likely mistakes that do not stop the start.
	Warnings []string

	tokenFile, clientTokenFile, workerTokenFile string

	loader  *loader // nil unless Load made them
	keys    keySettings
	file    string            // the configuration file, if any
	sources map[string]Source // by setting
}

// Pirate says where the 6/PPP workers of a service connect.
type Pirate struct{ Service, Endpoint string }

// Service holds one service's settings. Zero limits mean "no bound".
type Service struct {
	Defaults            wire.Options
	Concurrency         int
	GroupConcurrency    int
	SharedLimits        bool // the concurrencies and Rate count over all servers
	Rate                Rate
	Backoff, MaxBackoff time.Duration // never zero
	MaxJobs, MaxBytes   int64
}

// Rate is Count attempts in each Per. The zero Rate is no limit.
type Rate struct {
	Count int
	Per   time.Duration
}

// The back-off of a service that sets none.
const (
	DefaultBackoff    = time.Second
	DefaultMaxBackoff = 10 * time.Minute
)

// Default returns a server's settings when nothing is set.
func Default() Settings {
	s := Settings{Defaults: Service{Backoff: DefaultBackoff, MaxBackoff: DefaultMaxBackoff}}
	for _, row := range table {
		if row.defaultText != "" {
			if err := row.value(&s).Set(row.defaultText); err != nil {
				panic(err) // a fault in the table
			}
		}
	}
	return s
}

// Service returns the settings of any service.
func (s *Settings) Service(name string) Service {
	if service, named := s.Services[name]; named {
		return service
	}
	return s.Defaults
}

// File is the configuration file, or empty.
func (s *Settings) File() string { return s.file }

// Source says where a setting came from: Source("data") is FromDefault unless
// the user chose a directory.
func (s Settings) Source(name string) Source { return s.sources[name] }

// Source is where a value came from. A later one beats an earlier one.
type Source int

// The sources.
const (
	FromDefault Source = iota
	FromFile
	FromEnvironment
	FromFlag
)

// String names the source in one word.
func (s Source) String() string { return [...]string{"default", "file", "environment", "flag"}[s] }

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
	if text := s.Defaults.describe(); text != Default().Defaults.describe() {
		entries = append(entries, Entry{defaultsKey, text, FromFile.String()})
	}
	for _, name := range slices.Sorted(maps.Keys(s.Services)) {
		entries = append(entries, Entry{entryName(servicesKey, name), s.Services[name].describe(), FromFile.String()})
	}
	for _, job := range s.Periodic {
		name := entryName(periodicKey, job.Name)
		entries = append(entries, Entry{name, describePeriodic(job), FromFile.String()}, Entry{name + ".next", nextTicks(job.Schedule), FromFile.String()})
	}
	return entries
}

func entryName(section, name string) string { return section + "[" + name + "]" }

func (s Service) describe() string { return serviceFields(&s).describe(serviceFields(new(Service))) }

func describePeriodic(job periodic.Job) string {
	options := periodicFields(&job.Options).describe(periodicFields(new(wire.Options)))
	text := strings.TrimSpace(fmt.Sprintf("cron=%v service=%s body=%s %s", job.Schedule, job.Service, formatSize(mdp.Size(job.Body)), options))
	if job.SkipOverlap {
		text += " overlap=skip"
	}
	return text
}

// describe lists the fields that differ from those of unset.
func (f fields) describe(unset fields) string {
	var parts []string
	for _, name := range f.names() {
		if text := f[name].String(); text != unset[name].String() {
			parts = append(parts, name+"="+text)
		}
	}
	return strings.Join(parts, " ")
}

// nextTicks lists a schedule's next few ticks, in its own time zone.
func nextTicks(schedule periodic.Schedule) string {
	var ticks []string
	for tick := schedule.Next(time.Now()); len(ticks) < 3 && !tick.IsZero(); tick = schedule.Next(tick) {
		ticks = append(ticks, tick.In(schedule.Zone()).Format("Mon 2006-01-02 15:04:05 MST"))
	}
	return strings.Join(ticks, ", ")
}
