// Package dispatcher sends stored jobs to their services until each has an
// outcome. It decides what to send and when, and what a reply or a silence means.
// It is a part of the server: applications use package tsp.
//
// # A job's way
//
// The backlog stays in the store. When the store says that a service has pending
// jobs, the dispatcher asks each of the service's targets (a target is one service
// on one broker, or in the exchange of package leases) how much room it has, claims
// that many jobs, and sends each: an attempt. The end of the attempt gives an
// outcome, which is buffered until the store has it. The store, not the dispatcher,
// times retries.
//
// # An attempt's states
//
//	sent ──► taken by a worker ──► answered, or lost
//	 │        ▲ └──► late ──► answered, or abandoned
//	 │        └── adopted: a worker lists a ticket that this server did not know
//	 └──► withdrawn: the claim is undone, and no attempt is counted
//
// A late attempt has passed its timeout, lease or time limit and its job is being
// retried, but its reply still counts. While it is known to be running it is overdue,
// and counts against the service's concurrency. Only Titanic's broker says when a
// request is taken, and only the built-in one lets it be withdrawn. Beside others the
// target infers "taken" from the order of replies, or from a renewal.
//
// An attempt whose worker has its ticket outlives its request: if the connection
// or the broker goes, it moves to the exchange's target until its lease ends.
//
// # Invariants
//
//   - Each claim that this server owns is in flight at exactly one target, or has an
//     outcome on its way to the store. One that the store refuses is tried again.
//   - A job has at most one live lease holder, unless a timeout or time limit has passed.
//   - First attempts leave in the store's order: by priority, then by age.
//   - A timeout counts only time that the request may have spent with a worker.
//   - An outcome that could make a job run again names its claim, so that the store
//     ignores it if it is stale. A timeout also needs this server to own the claim.
//   - A service that is absent, stuck or unstorable delays no other.
//
// # Files
//
// The decisions are made by a state machine with no I/O, goroutine or clock, which
// the tests run in virtual time: the scenario tests for single behaviours, and
// simulation_test.go for the invariants under seeded faults.
//
//	machine.go     the state, and the step that acts on it
//	scan.go        finding the services that have jobs, and forgetting those that have none
//	claims.go      how many jobs to claim, for whom, and sending them
//	limits.go      concurrency, for a service, for its groups and over servers
//	attempt.go     one attempt's state
//	deadlines.go   timeouts, leases and time limits
//	ends.go        what each end of an attempt means for its job
//	holders.go     what is known of the workers that have attempts
//	renewals.go    tickets that workers list: renewing, adopting and their outcomes
//	exchange.go    giving jobs to the exchange's calls, and retries to other workers
//	target.go      how many requests to keep in flight at a broker
//	spare.go       requests that wait at a broker, and taking them back
//	estimate.go    how many workers there are, where the broker does not say
//	overtake.go    extra requests when all those in flight stay silent
//	outcomes.go    the buffer of outcomes that are not yet stored
//	policy.go      a service's settings, back-off and rate limit
//	dispatcher.go  the API, and its goroutines
//	storecalls.go  what those ask of the store
//	loopenv.go     the machine's ties to the socket loop and to links
package dispatcher
