// Package server puts Titanic's parts together as the settings describe, and
// starts and stops them in order. Run is a job server, and RunBroker a broker alone.
//
// # A job's way
//
// A job arrives at tspserver (through a broker or freelanceserver), at httpapi, or
// from periodic. Package admission checks it and applies its service's defaults.
// The store syncs it, and only then does the client get its UUID. The dispatcher
// sends it to a worker, through the built-in broker, a brokerlink or package leases,
// and stores the outcome. Package waiters then wakes the clients that wait, and feedserver
// publishes the change.
//
// # States
//
//	starting  open the store, then bind or join brokers, Freelance, the feed and HTTP
//	serving   until the context ends or a part fails; only now are the settings reloaded
//	stopping  refuse all but workers' calls, while the front parts stop (periodic
//	          jobs, and the dispatcher, which waits briefly for replies and outcomes)
//	draining  leave outside brokers, answer the requests under way, and stop HTTP
//	closing   stop the back parts (the loop, tspserver, the feed), then close the store
//
// # Invariants
//
//   - The brokers, the services' handlers and the dispatcher's decisions run on one
//     socket loop, which never blocks. Other goroutines reach them by Post or Do.
//   - Every submitter shares one admission.Rules, and goes through notifyingStore.
//   - The loop outlives the front parts, and the store outlives the loop.
//
// # Files
//
//	process.go    what Run and RunBroker share: the loop, HTTP, starting and stopping
//	jobserver.go  Run: the services, the dispatcher and their transports
//	settings.go   what the parts take from the settings
//	reload.go     SIGHUP: giving them new settings, all or none
//	broker.go     Titanic's own broker and its extensions
//	store.go      opening the store, and notifyingStore
//	state.go      the live.State that HTTP and the metrics report
package server
