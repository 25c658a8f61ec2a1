// Package postgres is the store that any number of servers share through
// PostgreSQL 13 or later. All of them are active. Package store describes a
// job's states; this one keeps a job as a row, in the tables of schema/.
//
// # Changing jobs
//
// A write locks the jobs' rows, applies the rules that both stores share, and
// writes the rows back (update.go). Only Claim and Forget of plain jobs are single statements.
// Triggers keep the counts, and remove a closed job's frames and key. Times come
// from the database's clock, and every server applies those that are due (timers.go).
//
// Writers cannot deadlock, because each takes its locks in one order: the
// advisory lock for the inbox or an import, then for quotas, then for series by
// number; jobs by ID; keys by service and key; ticks by name. Whoever needs a lock
// out of that order only tries it, and skips the jobs that are locked.
//
// # Related jobs
//
// A job that ends tells its children (parents.go) and lets its series go on
// (series.go) in the same transaction, as far as it can without waiting and within
// a bound. The rest is committed as follow-ups, which any server does (followups.go).
// A submit locks the parents and series of its jobs, so that neither can end
// without seeing them (newjobs.go). Groups take turns by a table of their own
// (groups.go), and a service's claims then take turns too, which makes limits exact
// (limits.go). Jobs from titanic.submit() come through an inbox (inbox.go).
//
// # Servers
//
// A running job's row names the server that claimed it. Each server renews one
// server lease for all its claims. When that lapses, the others recover its
// jobs, and end its connections if they may (serverlease.go). A job that a worker holds by
// lease waits for a renewal, which makes the server that gets it the owner (renew.go).
//
// After a commit, a server sends its events to the others with NOTIFY
// (outbox.go). Events can be lost, so every server also polls (maintenance.go).
//
// # Connections
//
// libpq's options (url.go, options.go, tls.go) are read again for each connection
// (dial.go). A session has one connection for its server lease, and a pool of at
// least one more (pool.go). errors.go says which failures waiting cannot fix.
//
// # Outages
//
// All calls go through the current session, and fail at once while there is none
// (session.go). Nothing is acknowledged, and no job's end is shown, until the
// synchronous standby has it, if there is one (barrierSQL).
package postgres
