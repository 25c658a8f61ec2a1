// Package store keeps jobs. It defines the [Store] interface and fills it with
// bbolt ([Bolt]); package postgres fills it for several servers at once, and
// package storetest holds both to the same promises.
//
// # A job's states
//
// Submit stores a job. Claim takes it for one attempt, Settle records how that
// attempt ended, Reply reads the result, and Forget closes the job in any state.
//
//	From                 By                                To
//	(nothing)            Submit                            Pending, or Scheduled if delayed
//	Scheduled            RunAt comes, or RetryNow          Pending
//	(nothing), Failed    parents or earlier jobs to await  Scheduled and Blocked
//	Blocked              those have ended                  Pending, or Scheduled if delayed
//	Blocked              a parent fails or is closed       Failed, until that parent is revived
//	Pending              Claim                             Running
//	Running              Release, Unclaim, or Close        Pending, in its old place
//	Running              Retry or Snooze                   Scheduled, or Pending with no delay
//	Running              recovery after a crash            Pending; if repeated, Scheduled or Failed
//	not final            Succeed                           Done
//	not final            Fail, Cancel, ExpiresAt, damage   Failed
//	Failed               a late Succeed, if Exhausted      Done
//	Done                 its reply is found damaged        Failed
//	Failed               RetryNow                          Pending
//	Done, Failed         Keep has passed                   (nothing)
//
// The pending jobs of one service, priority and group are a queue, in the order
// that they were accepted, and the groups take turns. A job that is retried goes
// to the back. These rules are pure functions in internal/storage, which both
// stores call.
//
// # Invariants of Bolt
//
//   - One commit runs at a time, and takes all the writes that came during the last.
//   - bbolt shows a commit one sync before it is safe, so reads wait for that
//     sync, and Claim passes over its jobs.
//   - Memory changes and listeners hear only after the sync. A failed
//     transaction is dropped whole, so nothing needs undoing.
//   - Claims live in memory, and a running job is pending in the file. A claim is
//     also written to a small table of its own: at once if it has a lease, and
//     otherwise once it has run for 100 ms. A start reads only that table.
//   - A blocked job is in no queue that Claim reads. The work that one job's end
//     makes for others is a stored task, of which each commit does a bounded share.
//   - Every value has a checksum. The indexes and totals are derived from
//     the jobs, and are rebuilt when they are found damaged.
//   - The file grows before a transaction starts, and keeps a reserve so that
//     closes work on a full disk.
//
// # Files
//
//	store.go, types.go             the interface and its types
//	bolt.go, file.go, dir.go       opening, validating, locking and closing
//	submit.go, import.go, keys.go  new jobs and their keys; ids.go makes their IDs
//	claim.go, claimset.go          Claim, and the claims in memory
//	groups.go, rotation.go         the groups' turns, in the file and in memory
//	series.go                      ordered groups, coalescing and gathering
//	parents.go, tasks.go           edges and inputs, and the work that goes on over commits
//	indexes.go                     the keys that a job has in each index
//	lease.go, detail.go            written claims, renewal and recovery; history and checkpoints
//	settle.go, timers.go           changes by callers, and by the clock
//	read.go, list.go, view.go      reads, and lookups within a transaction
//	tables.go                      the only user of bbolt's buckets and cursors
//	writer.go, txn.go, publish.go  writes: batched, applied, then made known
//	fault.go, repair*.go           recovery from failed commits and damage
//	space.go, address_space.go     room on the disk and in the mapping
//	format.go, codec.go, frames.go the bytes in the file (see docs/storage.md)
//	upgrade.go                     from format 1 to the current one
//	the others                     the data tools: backup, check, compact, salvage, export
package store
