package config

import (
	"slices"
	"strings"

	"github.com/titanic/titanic/mdp"
)

// setting is one row of the table.
type setting struct {
	name        string // the flag, and the key in a file
	defaultText string // the default, as a user would write it
	value       func(*Settings) value
	help        string
	// clientHelp replaces help for commands that connect to what a server offers.
	clientHelp string
}

var table = []setting{
	{name: "bind", defaultText: mdp.DefaultEndpoint, help: "where the built-in or lone broker listens",
		value: func(s *Settings) value { return endpoint(&s.Bind) }},
	{name: "broker", help: "outside broker to join, in place of the built-in one; repeatable",
		clientHelp: "broker to connect to; repeat it to fail over (default " + mdp.DefaultEndpoint + ")",
		value:      func(s *Settings) value { return listOf(&s.Brokers, endpoint) }},
	{name: "data", defaultText: "./titanic-data", help: "directory of the bbolt file",
		value: func(s *Settings) value { return path(&s.Data, "DIR") }},
	{name: "postgres", help: "PostgreSQL connection URL; replaces --data",
		value: func(s *Settings) value { return secret(&s.Postgres, "URL", hidePassword) }},
	{name: "timeout", defaultText: "30s", help: "wait for a first attempt's reply; doubles after each timeout",
		value: func(s *Settings) value { return duration(&s.Timeout) }},
	{name: "heartbeat", defaultText: "2.5s", help: "MDP heartbeat interval; a peer's own is learned",
		value: func(s *Settings) value { return duration(&s.Heartbeat) }},
	{name: "max-size", defaultText: "16MiB", help: "largest request, all frames together",
		value: func(s *Settings) value { return messageSize(&s.MaxSize) }},
	{name: "max-reply-size", defaultText: "64MiB", help: "largest reply; a larger one fails its job",
		value: func(s *Settings) value { return messageSize(&s.MaxReplySize) }},
	{name: "max-jobs", help: "quota of stored jobs, in any state (default none)",
		value: func(s *Settings) value { return optional(count(&s.MaxJobs), &s.MaxJobs) }},
	{name: "max-bytes", help: "quota of stored requests and replies (default none)",
		value: func(s *Settings) value { return optional(size(&s.MaxBytes), &s.MaxBytes) }},
	{name: "queue-expiry", defaultText: "1m", help: "how long the broker keeps a request while its service has no worker",
		value: func(s *Settings) value { return duration(&s.QueueExpiry) }},
	{name: "queue-limit", defaultText: "100000", help: "most requests that the broker queues",
		value: func(s *Settings) value { return count(&s.QueueLimit) }},
	{name: "queue-bytes", help: "most bytes that the broker queues (default 256MiB, or more with larger messages)",
		value: func(s *Settings) value { return automatic(size(&s.QueueBytes), &s.QueueBytes) }},
	{name: "dialect", defaultText: string(mdp.MDP01), help: "form of Majordomo that --broker speaks; Titanic's own broker takes any",
		value: func(s *Settings) value {
			return choice((*string)(&s.Dialect), string(mdp.MDP01), string(mdp.MDP02), string(mdp.Majortomo), string(mdp.ZProto))
		}},
	{name: "send-disconnect", defaultText: "false", help: "send DISCONNECT when leaving any broker; it crashes some stock ones",
		value: func(s *Settings) value { return boolean(&s.SendDisconnect) }},

	{name: "star", help: "Binary Star role",
		value: func(s *Settings) value { return choice(&s.Star, "primary", "backup") }},
	{name: "star-bind", help: "where this broker publishes its Binary Star state",
		value: func(s *Settings) value { return endpoint(&s.StarBind) }},
	{name: "star-peer", help: "the other broker's --star-bind",
		value: func(s *Settings) value { return endpoint(&s.StarPeer) }},
	{name: "peer", help: "another broker to share work with; repeatable",
		value: func(s *Settings) value { return listOf(&s.Peers, endpoint) }},
	{name: "pirate", help: "where a service's Simple and Paranoid Pirate workers connect; repeatable",
		value: func(s *Settings) value { return listOf(&s.Pirates, pirate) }},
	{name: "freelance", help: "serve 10/FLP here, with no broker in between",
		clientHelp: "10/FLP server to use in place of a broker; repeatable",
		value:      func(s *Settings) value { return listOf(&s.Freelance, endpoint) }},
	{name: "freelance-identity", help: "endpoint that 10/FLP clients connect to, if it differs from --freelance",
		value: func(s *Settings) value { return endpoint(&s.FreelanceIdentity) }},
	{name: "feed", help: "serve the 12/CHP feed on this port and the next two",
		clientHelp: "a server's --feed; repeat it to fail over",
		value:      func(s *Settings) value { return listOf(&s.Feed, endpoint) }},
	{name: "trace", help: "publish the broker's traffic here, for titanic trace",
		clientHelp: "the broker's --trace",
		value:      func(s *Settings) value { return endpoint(&s.Trace) }},

	{name: "http", defaultText: "127.0.0.1:5580", help: "operator API, dashboard and metrics; off for none",
		clientHelp: "the server's HTTP address or URL",
		value:      func(s *Settings) value { return httpAddress(&s.HTTP) }},
	{name: "http-token", help: "token of the HTTP API; other users can see a flag, so prefer --http-token-file",
		value: func(s *Settings) value { return token(&s.HTTPToken) }},
	{name: "http-token-file", help: "file that holds the HTTP token",
		value: func(s *Settings) value { return path(&s.tokenFile, "FILE") }},
	{name: "http-client-token", help: "token that may only submit jobs and follow them by UUID",
		value: func(s *Settings) value { return token(&s.HTTPClientToken) }},
	{name: "http-client-token-file", help: "file that holds the clients' token",
		value: func(s *Settings) value { return path(&s.clientTokenFile, "FILE") }},
	{name: "http-worker-token", help: "token that may only work",
		value: func(s *Settings) value { return token(&s.HTTPWorkerToken) }},
	{name: "http-worker-token-file", help: "file that holds the workers' token",
		value: func(s *Settings) value { return path(&s.workerTokenFile, "FILE") }},
	{name: "http-tls-cert", help: "serve HTTPS with this PEM certificate chain",
		value: func(s *Settings) value { return path(&s.HTTPTLSCert, "FILE") }},
	{name: "http-tls-key", help: "PEM key of --http-tls-cert",
		value: func(s *Settings) value { return path(&s.HTTPTLSKey, "FILE") }},
	{name: "http-tls-ca", help: "use HTTPS, and trust these PEM certificates",
		value: func(s *Settings) value { return path(&s.HTTPTLSCA, "FILE") }},
	{name: "http-host", help: "a further name to accept in the Host header; repeatable",
		value: func(s *Settings) value { return listOf(&s.HTTPHosts, hostName) }},

	{name: "curve-key-file", help: "this side's secret key, from titanic keygen; turns CurveZMQ on",
		value: func(s *Settings) value { return keyFile(&s.keys.secretFile) }},
	{name: "curve-server-key", help: "public key, or its file, of the side to connect to (default: one's own)",
		value: func(s *Settings) value { return keyOrPath(&s.keys.server) }},
	{name: "allow-client", help: "public key, or file or directory of keys, that may send requests; repeatable",
		value: func(s *Settings) value { return listOf(&s.keys.clients, keyOrPath) }},
	{name: "allow-worker", help: "public key, or file or directory of keys, that may serve jobs; repeatable",
		value: func(s *Settings) value { return listOf(&s.keys.workers, keyOrPath) }},
	{name: "allow-operator", help: "public key, or file or directory of keys, with every right; repeatable",
		value: func(s *Settings) value { return listOf(&s.keys.operators, keyOrPath) }},

	{name: "log-format", defaultText: "text", help: "form of the log on stderr",
		value: func(s *Settings) value { return choice(&s.LogFormat, "text", "json") }},
	{name: "verbose", defaultText: "false", help: "debug logging, with MDP frames traced",
		value: func(s *Settings) value { return boolean(&s.Verbose) }},
}

const envPrefix = "TITANIC_"

func envName(name string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

// Set names the settings that a command takes as flags. A Set with "bind" is a
// server's; any other is a client's.
type Set []string

// The usual sets. Extend one with With.
var (
	// Storage finds the store.
	Storage = Set{"data", "postgres"}
	// Keys secures a connection to a server.
	Keys = Set{"curve-key-file", "curve-server-key"}
	// Client reaches Titanic over ZeroMQ.
	Client = Keys.With("broker", "dialect", "freelance")
	// HTTPClient reaches Titanic over HTTP.
	HTTPClient = Set{"http", "http-token", "http-token-file", "http-tls-ca"}
	// Broker is for titanic broker.
	Broker = Keys.With("bind", "heartbeat", "max-size", "max-reply-size", "allow-client", "allow-worker", "allow-operator",
		"http", "http-token", "http-token-file", "http-tls-cert", "http-tls-key", "http-host").With(brokerOnly...)
	// Serve is for titanic serve.
	Serve = Broker.With("broker", "dialect", "timeout", "max-jobs", "max-bytes", "send-disconnect", "freelance", "freelance-identity", "feed",
		"http-client-token", "http-client-token-file", "http-worker-token", "http-worker-token-file").With(Storage...)
	// All is every setting.
	All = Serve.With("http-tls-ca")

	common     = Set{"log-format", "verbose"}
	brokerOnly = Set{"queue-expiry", "queue-limit", "queue-bytes", "star", "star-bind", "star-peer", "peer", "pirate", "trace"}
)

// With returns the set and further settings.
func (set Set) With(names ...string) Set { return slices.Concat(set, names) }

func (set Set) has(name string) bool {
	return slices.Contains(set, name) || slices.Contains(common, name)
}

func (set Set) serves() bool { return set.has("bind") }
