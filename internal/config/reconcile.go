package config

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"

	"github.com/titanic/titanic/internal/server/admission"
)

// reconcile settles the settings that depend on each other, or names those
// that contradict each other.
func (s *Settings) reconcile(set Set) error {
	errs := []error{s.chooseTokens(set)}
	if !set.serves() {
		return errors.Join(append(errs, s.chooseServers(set))...)
	}
	if set.has("broker") {
		errs = append(errs, s.chooseBroker(), s.checkStore(), s.checkPeriodic(),
			s.single("freelance", s.Freelance), s.single("feed", s.Feed))
	} else if s.sources["http"] == FromDefault {
		s.HTTP = "" // A lone broker leaves the default port to titanic serve.
	}
	if strings.Contains(s.HTTP, "://") {
		errs = append(errs, fmt.Errorf("%s: a server listens on HOST:PORT, not on a URL", s.origin("http")))
	}
	hasBroker := len(s.Brokers) == 0 || !set.has("broker")
	if hasBroker {
		errs = append(errs, s.checkBroker())
	}
	if set.has("freelance") && s.FreelanceIdentity != "" {
		errs = append(errs, s.requireTogether("freelance-identity", "freelance"))
	}
	return errors.Join(append(errs, s.checkListeners(set, hasBroker), s.requireTogether("http-tls-cert", "http-tls-key"))...)
}

func (s *Settings) checkBroker() error {
	switch {
	case s.QueueBytes > 0 && s.QueueBytes < s.MaxSize:
		return s.contradiction("queue-bytes", "max-size", "the queue must have room for the largest request")
	case slices.Contains(s.Peers, s.Bind):
		return s.contradiction("peer", "bind", "a broker cannot be its own peer")
	case s.StarPeer != "" && s.StarPeer == s.StarBind:
		return s.contradiction("star-peer", "star-bind", "the first must be the other broker's")
	}
	return s.requireTogether("star", "star-bind", "star-peer")
}

// checkListeners finds two settings with one endpoint. On ipc libzmq would not:
// the second takes the first one's place.
func (s *Settings) checkListeners(set Set, hasBroker bool) error {
	var errs []error
	owners := map[string]string{}
	claim := func(name, endpoint string) {
		if endpoint == "" || strings.HasSuffix(endpoint, ":0") || strings.HasSuffix(endpoint, "*") || !set.has(name) {
			return
		}
		if owner, taken := owners[endpoint]; taken {
			errs = append(errs, s.contradiction(owner, name, "both listen on "+endpoint))
		}
		owners[endpoint] = name
	}
	if hasBroker {
		claim("bind", s.Bind)
		claim("star-bind", s.StarBind)
		claim("trace", s.Trace)
		for _, p := range s.Pirates {
			claim("pirate", p.Endpoint)
		}
	}
	if s.HTTP != "" {
		claim("http", "tcp://"+s.HTTP)
	}
	for _, endpoint := range s.Freelance {
		claim("freelance", endpoint)
	}
	for _, endpoint := range s.Feed {
		colon := strings.LastIndexByte(endpoint, ':') + 1
		if port, _ := strconv.Atoi(endpoint[colon:]); port > 0 {
			for next := range 3 {
				claim("feed", endpoint[:colon]+strconv.Itoa(port+next))
			}
		}
	}
	return errors.Join(errs...)
}

// given reports whether the user gave a setting a value.
func (s *Settings) given(name string) bool {
	return s.sources[name] != FromDefault && slices.ContainsFunc(table, func(row setting) bool {
		return row.name == name && row.value(s).String() != ""
	})
}

func (s *Settings) contradiction(a, b, remedy string) error {
	return fmt.Errorf("%s and %s contradict each other: %s", s.origin(a), s.origin(b), remedy)
}

func (s *Settings) requireTogether(names ...string) error {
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
		if warning := job.Schedule.Warning(); warning != "" {
			s.Warnings = append(s.Warnings, fmt.Sprintf("periodic job %q: %s", job.Name, warning))
		}
		if _, err := (admission.Rules{MaxSize: s.MaxSize}).Admit(job.Service, job.Options, job.Body); err != nil {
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
