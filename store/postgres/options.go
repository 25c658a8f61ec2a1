package postgres

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	defaultConnections    = 10
	defaultConnectTimeout = 3 * time.Second // for each address
)

// ownOptions are those of libpq that the driver would send to the database as settings.
var ownOptions = []string{
	// Honoured.
	"hostaddr", "application_name", "fallback_application_name",
	"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout",
	"requiressl", "sslcrl", "sslcrldir", "ssl_min_protocol_version", "ssl_max_protocol_version",
	// Refused if they ask for something.
	"gssencmode", "replication", "requirepeer", "scram_client_key", "scram_server_key",
	"oauth_issuer", "oauth_client_id", "oauth_client_secret", "oauth_scope", "oauth_ca_file",
	// Ignored.
	"client_encoding", "load_balance_hosts", "sslcompression", "sslkeylogfile", "gsslib", "gssdelegation", "authtype", "tty",
}

// refuseUnsupported fails for an option that Titanic can neither honour nor safely ignore.
func (o connOptions) refuseUnsupported(h host) error {
	for _, name := range ownOptions {
		value, remedy := strings.ToLower(o[name]), ""
		switch {
		case value == "":
		case name == "gssencmode" && value != "disable" && value != "prefer":
			remedy = "Titanic has no GSSAPI encryption; set it to disable, and use sslmode=verify-full"
		case name == "replication" && !slices.Contains([]string{"0", "false", "off", "no"}, value):
			remedy = "Titanic needs an ordinary connection; remove it"
		case name == "requirepeer" && h.isSocket():
			remedy = "Titanic cannot check who owns a socket; remove it, and keep the socket in a directory that only PostgreSQL can write to"
		case strings.HasPrefix(name, "scram_") || strings.HasPrefix(name, "oauth_"):
			remedy = "Titanic logs in with a password or a client certificate; remove it"
		}
		if remedy != "" {
			return badOption(name, "is not supported: "+remedy)
		}
	}
	return nil
}

// badOption also names the option's variable, as the option may not be in the URL.
func badOption(name, problem string) error {
	for variable, option := range variables {
		if option == name {
			name += " (or " + variable + ")"
		}
	}
	return fmt.Errorf("the PostgreSQL option %s %s", name, problem)
}

// host is one entry of the lists host, hostaddr and port. Any of them may be empty.
type host struct{ name, ip, port string }

func (h host) isSocket() bool { return h.ip == "" && (h.name == "" || strings.HasPrefix(h.name, "/")) }

func (o connOptions) hosts() ([]host, error) {
	names, ips, ports := strings.Split(o["host"], ","), strings.Split(o["hostaddr"], ","), strings.Split(o["port"], ",")
	hosts := make([]host, max(len(names), len(ips)))
	if o["host"] != "" && o["hostaddr"] != "" && len(names) != len(ips) {
		return nil, badOption("hostaddr", "is not valid: give one address for each host")
	}
	if len(ports) != 1 && len(ports) != len(hosts) {
		return nil, badOption("port", "is not valid: give one port, or one for each host")
	}
	for i := range hosts {
		h := host{names[i%len(names)], ips[i%len(ips)], ports[i%len(ports)]}
		if _, err := netip.ParseAddr(h.ip); err != nil && h.ip != "" {
			return nil, badOption("hostaddr", "is not valid: give an IP address, and put a name in host")
		}
		if h.name == "" || strings.HasPrefix(h.name, "/") {
			h.name = cmp.Or(h.ip, h.name)
		}
		hosts[i] = h
	}
	return hosts, nil
}

// config is for connecting to one host. It reads the files of passwords and certificates.
func (o connOptions) config(h host) (*pgxpool.Config, error) {
	if err := o.refuseUnsupported(h); err != nil {
		return nil, err
	}
	o = maps.Clone(o)
	o["host"], o["port"] = h.name, h.port
	o["dbname"] = cmp.Or(o["dbname"], o["user"]) // the password file is searched by it
	o["pool_max_conns"] = cmp.Or(o["pool_max_conns"], strconv.Itoa(defaultConnections))
	if strings.HasPrefix(o["requiressl"], "1") && !strings.HasPrefix(o["sslmode"], "verify-") {
		o["sslmode"] = "require"
	}
	config, err := pgxpool.ParseConfig(o.pairs())
	if unreadable, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("a file that the PostgreSQL URL names: %w", unreadable)
	} else if invalid, ok := errors.AsType[*pgconn.ParseConfigError](err); ok {
		invalid.ConnString = ""
		return nil, errors.New("the PostgreSQL URL is not valid: " + strings.TrimPrefix(invalid.Error(), "cannot parse ``: "))
	} else if err != nil {
		return nil, errBadURL
	}
	conn := config.ConnConfig
	for _, name := range ownOptions {
		delete(conn.RuntimeParams, name)
	}
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, defaultConnectTimeout)
	conn.DefaultQueryExecMode = pgx.QueryExecModeCacheStatement
	conn.OnNotice = recordUnconfirmedCommit
	if conn.DialFunc, err = o.dialFunc(); err != nil {
		return nil, err
	}
	for _, encryption := range encryptions(conn) {
		if encryption != nil {
			err = o.restrictTLS(encryption)
		}
	}
	return config, err
}

// dialFunc applies the options for TCP. As in libpq, a time or count of 0 leaves the default.
func (o connOptions) dialFunc() (pgconn.DialFunc, error) {
	var err error
	number := func(name, fallback string) int {
		n, bad := strconv.ParseInt(strings.TrimSpace(cmp.Or(o[name], fallback)), 10, 32)
		if bad != nil {
			err = badOption(name, "is not valid: give a whole number")
		}
		return max(int(n), 0)
	}
	dialer := &net.Dialer{KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable:   number("keepalives", "1") != 0,
		Idle:     time.Duration(number("keepalives_idle", "0")) * time.Second,
		Interval: time.Duration(number("keepalives_interval", "0")) * time.Second,
		Count:    number("keepalives_count", "0"),
	}}
	if milliseconds := number("tcp_user_timeout", "0"); milliseconds > 0 && runtime.GOOS == "linux" {
		const tcpUserTimeout = 0x12 // only Linux has it
		dialer.Control = func(network, _ string, socket syscall.RawConn) error {
			if network == "unix" {
				return nil
			}
			var refused error
			err := socket.Control(func(fd uintptr) {
				refused = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, tcpUserTimeout, milliseconds)
			})
			return errors.Join(err, refused)
		}
	}
	return dialer.DialContext, err
}

// applicationName is one word, which leaves room for a server's ID in PostgreSQL's 63 bytes.
func (o connOptions) applicationName() string {
	return fmt.Sprintf("%.26s", strings.Map(func(r rune) rune {
		if r <= ' ' || r > '~' || r == '\'' || r == '\\' {
			return '_'
		}
		return r
	}, cmp.Or(o["application_name"], o["fallback_application_name"], "titanic")))
}

// checkOptions fails if any host's options are wrong, and returns those that last as long as a Store.
func checkOptions(url string, defaultIdle time.Duration) (applicationName string, size poolSize, err error) {
	o, err := readOptions(url)
	if err != nil {
		return "", size, err
	}
	hosts, err := o.hosts()
	if err != nil {
		return "", size, err
	}
	o["pool_max_conn_idle_time"] = cmp.Or(o["pool_max_conn_idle_time"], defaultIdle.String())
	for _, h := range hosts {
		config, err := o.config(h)
		if err != nil {
			return "", size, err
		}
		size = poolSize{
			least: int(max(1, config.MinConns, config.MinIdleConns)), most: int(config.MaxConns),
			idle: config.MaxConnIdleTime, lifetime: config.MaxConnLifetime,
		}
	}
	return o.applicationName(), size, nil
}
