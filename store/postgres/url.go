package postgres

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	defaultConnections    = 10
	defaultConnectTimeout = 3 * time.Second // for each host
)

// The driver's own message quotes the URL, and cannot always find the password in it.
var errBadURL = errors.New("the PostgreSQL URL is not valid: write postgres://user:password@host:5432/database?option=value, " +
	"check the options, and percent-encode any @ / ? # % or space in the user, the password or an option")

func parseURL(url string) (*pgxpool.Config, error) {
	// A stray delimiter would turn part of the password into a host or a
	// database, and errors name those.
	if _, rest, isURL := strings.Cut(url, "://"); isURL {
		if at := strings.LastIndex(rest, "@"); at >= 0 && strings.ContainsAny(rest[:at], "@/?#") {
			return nil, errBadURL
		}
	}
	config, err := pgxpool.ParseConfig(url)
	if unreadable, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("a file that the PostgreSQL URL names: %w", unreadable)
	} else if err != nil {
		return nil, errBadURL
	}
	if !strings.Contains(url, "pool_max_conns") {
		config.MaxConns = defaultConnections
	}
	config.PingTimeout = defaultConnectTimeout
	conn := config.ConnConfig
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, defaultConnectTimeout)
	conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	conn.DefaultQueryExecMode = pgx.QueryExecModeCacheStatement
	conn.OnNotice = recordUnconfirmedCommit
	return config, nil
}

// isPermanent reports whether a failure to connect needs a person to fix it.
func isPermanent(err error) bool {
	// With several hosts there is an error for each, and errors.As stops at the first.
	switch err := err.(type) { //nolint:errorlint // this is the walk through the tree
	case *pgconn.PgError:
		// Credentials, no such database, rights or unknown setting, bad value, old server.
		return slices.ContainsFunc([]string{"28", "3D", "42", "22", "0A"}, func(class string) bool { return strings.HasPrefix(err.Code, class) })
	case *tls.CertificateVerificationError, newerSchemaError:
		return true
	case interface{ Unwrap() []error }:
		return slices.ContainsFunc(err.Unwrap(), isPermanent)
	case interface{ Unwrap() error }:
		return isPermanent(err.Unwrap())
	}
	return false
}

// rollbackError returns the database's error if it is one that rolled the
// transaction back. After any other, a commit may have happened.
func rollbackError(err error) *pgconn.PgError {
	if answer, ok := errors.AsType[*pgconn.PgError](err); ok && answer.SeverityUnlocalized == "ERROR" {
		return answer
	}
	return nil
}

// wrapDiskFull gives the database's errors the meaning that they have for a store.
func wrapDiskFull(err error) error {
	const diskFull = "53100"
	if answer := rollbackError(err); answer != nil && answer.Code == diskFull {
		return fmt.Errorf("%w: %w", errDiskFull, answer)
	}
	return err
}
