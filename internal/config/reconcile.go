package config

import (
	"errors"
	"fmt"
	"net"
	"strings"

	"github.com/titanic/titanic/internal/intake"
)

// reconcile settles the settings that depend on each other, or names those
// that contradict each other.
func (s *Settings) reconcile(set Set) error {
	var errs []error
	if set.has("http-token") {
		errs = append(errs, s.chooseToken())
	}
	if !set.serves() {
		return errors.Join(append(errs, s.chooseServers(set))...)
	}
	if set.has("broker") {
		errs = append(errs, s.chooseBroker(), s.checkStore(), s.checkPeriodic(),
			s.single("freelance", s.Freelance), s.single("feed", s.Feed))
	}
	if strings.Contains(s.HTTP, "://") {
		errs = append(errs, fmt.Errorf("%s: a server listens on HOST:PORT, not on a URL", s.origin("http")))
	}
	return errors.Join(append(errs, s.together("star", "star-bind", "star-peer"), s.together("http-tls-cert", "http-tls-key"))...)
}

// given reports whether the user gave a setting a value.
func (s *Settings) given(name string) bool {
	for _, row := range table {
		if row.name == name {
			return s.sources[name] != FromDefault && row.value(s).String() != ""
		}
	}
	return false
}

func (s *Settings) contradiction(a, b, remedy string) error {
	return fmt.Errorf("%s and %s contradict each other: %s", s.origin(a), s.origin(b), remedy)
}

func (s *Settings) together(names ...string) error {
	var present string
	var missing []string
	for _, name := range names {
		if !s.given(name) {
			missing = append(missing, "--"+name)
		} else if present == "" {
			present = name
		}
	}
	if present == "" || missing == nil {
		return nil
	}
	return fmt.Errorf("%s needs %s as well", s.origin(present), strings.Join(missing, " and "))
}

func (s *Settings) single(name string, endpoints []string) error {
	if len(endpoints) > 1 {
		return fmt.Errorf("%s has %d endpoints, and a server listens on one; lists are for client commands", s.origin(name), len(endpoints))
	}
	return nil
}

func (s *Settings) chooseToken() error {
	switch direct, file := s.sources["http-token"], s.sources["http-token-file"]; {
	case direct > file:
		s.tokenFile = ""
	case direct == file && s.HTTPToken != "" && s.tokenFile != "":
		return s.contradiction("http-token", "http-token-file", "give one")
	}
	return nil
}

// chooseBroker decides between the built-in broker and outside ones. A file or
// an environment may hold both "bind" and "broker": the first, and the broker's
// other settings, are then for titanic broker.
func (s *Settings) chooseBroker() error {
	if s.sources["bind"] > s.sources["broker"] {
		s.Brokers = nil
	}
	if len(s.Brokers) == 0 {
		return nil
	}
	var errs []error
	for _, name := range brokerOnly.With("bind") {
		source := s.sources[name]
		if s.given(name) && (source == FromFlag || source >= s.sources["broker"] && !s.given("bind")) {
			errs = append(errs, s.contradiction(name, "broker", "the first is for the built-in broker, which the second turns off"))
		}
	}
	return errors.Join(errs...)
}

// checkStore does not guess which store is meant: the wrong one looks like lost jobs.
func (s *Settings) checkStore() error {
	if s.Postgres != "" && s.sources["data"] == FromFlag && s.sources["postgres"] != FromFlag {
		return s.contradiction("data", "postgres", `leave out --data to use PostgreSQL, or add --postgres "" to use the directory`)
	}
	return nil
}

func (s *Settings) checkPeriodic() error {
	var errs []error
	for _, job := range s.Periodic {
		if _, err := (intake.Rules{MaxSize: s.MaxSize}).Admit(job.Service, job.Options, job.Body); err != nil {
			errs = append(errs, fmt.Errorf("%s: periodic job %q: %w", s.file, job.Name, err))
		}
	}
	return errors.Join(errs...)
}

// chooseServers decides where a client connects. A server's file serves its
// clients too, so they follow "bind", and "freelance" in it does not turn them
// away from the broker.
func (s *Settings) chooseServers(set Set) error {
	if set.has("broker") && set.has("freelance") && len(s.Freelance) > 0 {
		switch freelance, broker := s.sources["freelance"], s.sources["broker"]; {
		case freelance == FromFlag && broker == FromFlag:
			return s.contradiction("broker", "freelance", "connect through brokers or straight to servers")
		case len(s.Brokers) > 0 && broker >= freelance, s.sources["bind"] >= freelance:
			s.Freelance = nil
		}
	}
	if len(s.Brokers) == 0 {
		s.Brokers = []string{s.Bind}
	}
	for _, endpoints := range [][]string{s.Brokers, s.Freelance, s.Feed} {
		for i := range endpoints {
			endpoints[i] = reachable(endpoints[i])
		}
	}
	s.Trace = reachable(s.Trace)
	return nil
}

// reachable turns "all interfaces", which cannot be connected to, into loopback.
func reachable(endpoint string) string {
	address, isTCP := strings.CutPrefix(endpoint, "tcp://")
	switch host, port, _ := net.SplitHostPort(address); {
	case isTCP && (host == "*" || host == "0.0.0.0" || host == "lo" || host == "lo0"):
		return "tcp://127.0.0.1:" + port
	case isTCP && host == "::":
		return "tcp://[::1]:" + port
	}
	return endpoint
}
