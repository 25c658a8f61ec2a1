// Package postgres is the store that any number of servers share through
// PostgreSQL 13 or later. All of them are active. Package store describes a
// job's states; this one keeps a job as a row, in the tables of schema/.
//
// # Changing jobs
//
// A write locks the jobs' rows, applies the rules that both stores share, and
// writes the rows back (update.go). Only Claim and Forget are single statements.
// Triggers keep the counts, and remove a closed job's frames and key. Times come
// from the database's clock, and every server applies those that are due (timers.go).
//
// Writers cannot deadlock, because each takes its locks in one order: an
// advisory lock, jobs by ID, keys by service and key, ticks by name.
// Whoever picks jobs in another order skips the locked ones.
//
// # Servers
//
// A running job's row names the server that claimed it. Each server renews one
// server lease for all its claims. When that lapses, the others end its
// connections (serverlease.go) and recover its jobs. A job that a worker holds by
// lease waits for a renewal, which makes the server that gets it the owner (renew.go).
//
// After a commit, a server sends its events to the others with NOTIFY
// (outbox.go). Events can be lost, so every server also polls (maintenance.go).
//
// # Outages
//
// All calls go through the current session, and fail at once while there is none
// (session.go). Nothing is acknowledged, and no job's end is shown, until the
// synchronous standby has it, if there is one (barrierSQL).
package postgres
