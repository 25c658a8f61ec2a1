// Package broker is Titanic's Majordomo broker. This package speaks MDP and
// 8/MMI on one ROUTER socket; the public package of the same name only runs it.
// Each message's dialect is detected (internal/wire/dialect), and its sender is
// answered in the same one.
// All of it runs on one socket loop, so nothing is locked and nothing may block.
//
// # Packages
//
//	routing     queues and workers, with no protocol: the rules below
//	pirate      Simple and Paranoid Pirate workers, as a second routing.WorkerSet
//	binarystar  makes the router active or passive, as one of a pair (Hooks.Vote)
//	peering     passes requests to other brokers, and takes theirs (Hooks.Peers)
//	trace       publishes each message for titanic trace (Hooks.Tap)
//
// # A request's way
//
//  1. It comes from a client (clients.go, which checks its key and answers mmi.*
//     itself), from the dispatcher (routing/link.go), from a server beside the
//     broker (servers.go), or from a peer broker. That party is its Origin, and calls
//     Router.Submit. A dispatcher's or a server's request is marked as a Job.
//  2. If its service has room, it starts at once: on the in-process handler, as
//     titanic.* does, or on the longest idle worker. A job passes over a worker that
//     is resting, or that it has failed on (routing/jobs.go, link.Health).
//  3. Otherwise it joins its client's queue for the service, and those queues take
//     turns. A peer with room may take it. It is dropped if the service has no
//     worker for Expiry, or if the queues are full and its client holds most.
//  4. The reply goes to the Origin. One for a slow client waits in an outbox.
//     Partial replies stream to an Origin that takes them, and are joined for any
//     other (routing/partial.go).
//  5. If the worker dies first, Router.Fail queues a client's request again, up to
//     the third death, unless the client has part of the reply. Any other Origin is
//     told, and retries its own.
//
// # A worker's states
//
//	idle     after READY, mmi.register or a reply; removed after three silent
//	         intervals of its own, and back with its next heartbeat (routing/heartbeats.go)
//	busy     holds one request; may be silent for ever, as stock workers are.
//	         If it holds a job, its life and silence are reported (routing/life.go)
//	retired  after mmi.retire: keeps the request that it holds, and gets no more
//	closed   busy, but its connection has ended; stays until a last reply is read
//
// DISCONNECT, an unexpected command or a failed send of a request removes it.
//
// # Invariants
//
//   - A request is in one place: a queue, a worker, a handler, a peer, or the delay
//     before a retry. Its Origin hears at most one of Replied and Lost.
//   - No service has both a queued request and an idle worker that may have it. Any
//     worker may have a plain request, and after a bounded time any job.
//   - Only a Job brings a ticket to a worker, or counts for or against a worker.
//   - A reply goes to the sender of the request that the worker holds, whatever
//     address the worker names.
//   - A request makes at most one hop between brokers.
//   - A passive router queues nothing, but keeps its workers.
//   - What clients and peers queue is bounded in requests, bytes and services. The
//     dispatcher bounds its own. MDP cannot refuse, so every drop is counted.
//   - Silence and expiry are counted in timer ticks, so a pause of this process
//     drops no worker and no request.
package broker
