// Package leases is the exchange behind POST /api/v1/work and titanic.work, by
// which workers take jobs, renew their leases and report outcomes.
//
// The exchange keeps the calls and the workers, and decides which call gets which
// job. Attempts, leases and their ends are the dispatcher's, as for any worker.
//
// # A call's way
//
//	renew its tickets ──► store its outcomes ──► answered
//	                  └─► take jobs, or wait ──┘
//
// Jobs are claimed only for calls that are open: the dispatcher reserves places in
// them, claims that many jobs and gives them out. So no job waits for a worker that
// has stopped asking. A job's lease starts when the call is answered.
//
// # Invariants
//
//   - Each call is answered exactly once, and not before what it stores is synced.
//   - Each job given to a call is handed out in its answer, or handed back.
//   - A call that does not wait still gets the jobs that can be claimed at once.
//   - Calls get jobs in the order that they came, and a worker's services take turns.
//
// # Files
//
//	exchange.go  the state, and a call from its start to its answer
//	turns.go     which calls a claim is for, and which gets each job
//	workers.go   the workers that are present, and their health
//	front.go     Work and titanic.work, which reach the loop from other goroutines
//
// Only front.go has goroutines or a clock, so the dispatcher's simulation runs the rest.
package leases
