package postgres

import (
	"context"
	"errors"
	"strconv"

	"github.com/jackc/pgx/v5"
)

var errTransactionMode = permanentError{errors.New("the connection goes through a pooler in transaction or statement mode, " +
	"but Titanic needs LISTEN and session settings: connect directly, or give Titanic's database or user pool_mode = session in PgBouncer")}

// refuseTransactionMode checks that two new connections each keep a backend of their
// own. It must come before any setting or prepared statement, which would stay on
// backends that other programs use.
//
// No pooler tells its mode. One that hands out the backend last used gives both
// connections the same, and one that goes round gives a connection several.
func refuseTransactionMode(ctx context.Context, a, b *pgx.Conn) error {
	// Some proxies share a backend only until they see state on it, and those are fine.
	const ask = `PREPARE titanic_probe AS SELECT; DEALLOCATE titanic_probe; SELECT pg_backend_pid()`
	const rounds = 5 // as other programs' queries come between ours
	backends := map[*pgx.Conn]string{}
	for range rounds {
		for _, conn := range []*pgx.Conn{a, a, b} {
			results, err := conn.PgConn().Exec(ctx, ask).ReadAll()
			if err != nil {
				return err
			}
			if len(results) != 3 || len(results[2].Rows) != 1 {
				return errTransactionMode
			}
			backend := string(results[2].Rows[0][0])
			if backend == strconv.Itoa(int(conn.PgConn().PID())) {
				return nil // a pooler makes up the number that it gives at login
			}
			before := backends[conn]
			if backends[conn] = backend; before != "" && before != backend || backends[a] == backends[b] {
				return errTransactionMode
			}
		}
	}
	return nil
}
