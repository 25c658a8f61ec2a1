package mdp

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// The management services. MMIService is 8/MMI's. Only Titanic's broker has
// the others, and never counts them as Binary Star votes.
const (
	// MMIPrefix starts every name that a broker answers itself.
	MMIPrefix = "mmi."
	// MMIService takes a service name and answers [MMIFound] or [MMINotFound].
	MMIService = "mmi.service"
	// MMIWorkers takes a service name and answers [MMIFound, the number of its
	// workers in decimal], busy ones included.
	MMIWorkers = "mmi.workers"
	// MMIBroker takes one frame and answers [MMIFound, BrokerActive or
	// BrokerPassive]. If that frame is BrokerKnowsJobs, a broker that has
	// MMIRegister adds it to the answer.
	MMIBroker = "mmi.broker"
	// MMIRetire is sent on a worker's own connection, with one frame that is
	// ignored. The broker hands that worker no more requests and answers
	// [MMIFound], so the worker can leave with none crossing its DISCONNECT.
	MMIRetire = "mmi.retire"
	// MMIRegister takes the place of READY for a worker that takes leases, with two
	// frames: the service and the worker's name. The worker then gets every job with
	// its envelope, and must send heartbeats while busy. The answer, [MMIFound],
	// comes before any request. A refusal is DISCONNECT, as for READY.
	MMIRegister = "mmi.register"
)

// What the management services answer.
const (
	MMIFound          = "200"
	MMINotFound       = "404"
	MMINotImplemented = "501"

	BrokerActive  = "active"
	BrokerPassive = "passive"
	// BrokerKnowsJobs is both a question to MMIBroker and its answer.
	BrokerKnowsJobs = "titanic-jobs-1"
)

const maxServiceName = 255

// CheckService says why name cannot be a worker's service, or returns nil.
func CheckService(name string) error {
	switch {
	case name == "":
		return errors.New("the service name is empty")
	case len(name) > maxServiceName:
		return fmt.Errorf("the service name has %d bytes; use at most %d", len(name), maxServiceName)
	case strings.ContainsFunc(name, unicode.IsControl):
		return fmt.Errorf("the service name %q has control characters; remove them", name)
	case strings.HasPrefix(name, MMIPrefix):
		return fmt.Errorf("the service name %q starts with %q, which is the broker's; choose another", name, MMIPrefix)
	}
	return nil
}
