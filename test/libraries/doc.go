// Package libraries runs one suite of scenarios against the real binary, for the
// library of each language. It reaches a library through a driver: a small program
// that uses only the library's public API. A language's test is one line:
//
//	func TestGo(t *testing.T) { runScenarios(t, program, arguments...) }
//
// # Starting a driver
//
// It gets two more arguments: "client" or "worker", and a JSON object. What the
// object leaves out keeps the library's default.
//
//	servers      URLs, in order of preference
//	token        the bearer token
//	ca           a PEM file of certificates to trust
//	retry_for    for how long a call is repeated while no server answers
//	services     worker: which of the handlers below to register
//	concurrency  worker: most handlers at once
//	lease        worker: the length of its leases, 3 or more
//	grace        worker: how long handlers may go on after a stop
//
// Everywhere, a duration is a number of seconds, and a body or a reply is in base64.
// A driver prints one JSON object to a line, at once, and its log on stderr.
//
// # The client
//
// It reads one request from each line of stdin, runs them all concurrently on one
// client, and exits 0 at the end of input. An answer repeats the request's "id".
//
//	op           with                                 answer
//	submit       service, body, options               uuids, with one
//	batch        service, bodies, options             uuids
//	flow         key, jobs                            uuids
//	wait         uuid, and perhaps timeout            reply
//	status       uuid                                 state, attempts, last_error, progress
//	cancel       uuid
//	close        uuid
//	add          a, b                                 sum: submits the typed job "add" and waits
//
// options has the names of docs/jobs.md, with run_at in RFC 3339, and goes through
// the library's own way to set each. Each of a flow's jobs has name, service, body and
// options, and its "after" lists names of earlier jobs. options and key may be missing.
//
// A failure is {"id", "error", "message"}. The driver derives "error" from the type of
// what the library raised: "failed" (message has the job's reason), "unknown" (no such
// job), "unavailable" (no server answered, or none is trusted), "timeout" (of a wait),
// or the code of a refusal, such as "invalid", "too-large" or "unauthorized". What the
// library refuses by itself is "invalid".
//
// # The worker
//
// It stops gracefully at SIGTERM and exits 0. If the library gives up, as it must when
// its first call is refused, it prints {"event": "error", "error", "message"} and exits 1.
// Every handler first prints {"event": "started", "uuid", "attempt"}.
//
//	echo    replies with the body
//	add     is typed: {"a": 1, "b": 2} gets {"sum": 3}
//	join    replies with all the job's frames, joined by "+"
//	meta    replies with the job's meta, as a JSON object
//	fail    fails for good, with the body as the reason
//	throw   panics or throws an ordinary exception, with the body as its text
//	later   fails with the body as the reason, and asks for a retry after an hour
//	snooze  with no checkpoint, saves "half" and snoozes for 0.1 s; else replies with the checkpoint
//	block   reports the progress "blocked", then blocks its thread, deaf to any stop, until
//	        the file that the body names exists; replies "released"
//	hold    waits until it is told to stop, prints {"event": "stopped", "uuid", "reason"} with
//	        "cancelled", "time-limit" or "shutdown", and fails with the library's error for that
package libraries
