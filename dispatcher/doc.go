// Package dispatcher sends stored jobs to their services until each has an
// outcome. It decides what to send and when, and what a reply or a silence means.
// It is a part of the server: applications use package tsp.
//
// # A job's way
//
// The backlog stays in the store. When the store says that a service has pending
// jobs, the dispatcher asks each of the service's targets (a target is one service
// on one broker) how much room it has, claims that many jobs, and sends each as
// one request: an attempt. The end of the attempt gives an outcome, which is
// buffered until the store has it. The store, not the dispatcher, times retries.
//
// # An attempt's states
//
//	sent ──► taken by a worker ──► replied or lost
//	 │            └──► late ──► replied, or abandoned
//	 └──► withdrawn: the claim is undone, and no attempt is counted
//
// A late attempt has timed out and its job is being retried, but its reply still
// counts. Only the built-in broker says when a request is taken and lets one be
// withdrawn. Beside others the target infers "taken" from the order of replies.
//
// # Invariants
//
//   - Each claim is in flight at exactly one target, or has exactly one outcome on
//     its way to the store. An outcome that the store refuses is kept and tried again.
//   - First attempts leave in the store's order: by priority, then by age.
//   - A timeout counts only time that the request may have spent with a worker.
//   - An outcome that could make a job run again names its attempt, so that the
//     store ignores it if it is stale.
//   - A service that is absent, stuck or unstorable delays no other.
//
// # Files
//
// The decisions are made by a state machine with no I/O, goroutine or clock, which
// the tests run in virtual time: scenario_test.go for single behaviours, and
// simulation_test.go for the invariants under seeded faults.
//
//	machine.go     the state, and the step that claims and sends
//	attempts.go    what each end of an attempt means for its job
//	target.go      how many requests to keep in flight, and their timeouts
//	estimate.go    how many workers there are, where the broker does not say
//	overtake.go    extra requests when all those in flight stay silent
//	outcomes.go    the buffer of outcomes that are not yet stored
//	policy.go      a service's settings, back-off and rate limit
//	dispatcher.go  the API, and the goroutines that call the store
//	loopenv.go     the machine's ties to the socket loop and to links
package dispatcher
