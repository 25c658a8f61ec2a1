package postgres

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// permanentError is a failure to connect that needs a person to fix it.
type permanentError struct{ error }

// isPermanent reports whether waiting cannot fix a failure to start a session.
func isPermanent(err error) bool {
	if answer, ok := errors.AsType[*pgconn.PgError](err); ok {
		if answer.Code == fromPgBouncer {
			return containsAny(answer.Message, permanentInPgBouncer)
		}
		// Credentials, no such database, rights or unknown setting, bad value, old server, fixed setting.
		return slices.ContainsFunc([]string{"28", "3D", "42", "22", "0A", "55P02"}, func(class string) bool { return strings.HasPrefix(answer.Code, class) })
	}
	if failure, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		return containsAny(failure.Unwrap().Error(), permanentInDriver)
	}
	_, permanent := errors.AsType[permanentError](err)
	_, newer := errors.AsType[newerSchemaError](err)
	return permanent || newer
}

// PgBouncer gives this one code to its own errors and to those that it passes on
// from a login, and the driver's errors have no types. Only their words tell them apart.
const (
	fromPgBouncer = "08P01"
	refusedTLS    = "server refused TLS"
)

var (
	permanentInPgBouncer = []string{
		"authentication failed", "no such user", "no such database", "login rejected", "SSL required", "unsupported startup parameter",
		"wrong password type", "does not exist", "not permitted to log in", "pg_hba.conf", "permission denied",
	}
	permanentInDriver = []string{
		"tls: ", "x509: ", refusedTLS, "sslcertmode", "require_auth", "channel binding", "failed GSS auth",
		"does not support SCRAM", "protocol version too low",
	}
)

func containsAny(text string, parts []string) bool {
	return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(text, part) })
}

// outageError turns the reason for an outage into what callers and logs are told.
func outageError(err error) error {
	if errors.Is(err, context.DeadlineExceeded) { // not to be taken for the caller's own deadline
		return errors.New("PostgreSQL does not answer: check that it and its synchronous standby, if it has one, are running")
	}
	return fmt.Errorf("PostgreSQL: %w", err)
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
