package postgres

import (
	"context"
	"embed"
	"fmt"
	"io/fs"
	"time"

	"github.com/jackc/pgx/v5"
)

// schemaVersion is the number of the last files in schema/. A released file never changes.
const schemaVersion = 2

//go:embed schema/*.sql
var schemaFiles embed.FS

// upgradeTimeout leaves time to read a large backlog once for each new index.
const upgradeTimeout = 10 * time.Minute

// The advisory locks. The first number, "Tita", keeps them from other programs'.
const (
	schemaLock  = "1416197217, 1"
	quotaLock   = "1416197217, 2"
	importLock  = "1416197217, 3"
	foldLock    = "1416197217, 4"
	reclaimLock = "1416197217, 5"
	inboxLock   = "1416197217, 6"

	// These have a second number that is a hash of a service.
	seriesLocks = "1416197218"
	claimLocks  = "1416197219"
)

type newerSchemaError int

func (e newerSchemaError) Error() string {
	return fmt.Sprintf("the database has schema version %d and this Titanic knows only up to %d: upgrade Titanic", int(e), schemaVersion)
}

// readVersion returns 0 for a database that Titanic has not used.
func readVersion(ctx context.Context, conn *pgx.Conn) (version int, hasSchema bool, err error) {
	// The catalogs are read as tables, as the caches behind to_regclass may be
	// older than the lock that was just waited for.
	var hasTable bool
	err = conn.QueryRow(ctx, `SELECT
		EXISTS (SELECT FROM pg_namespace WHERE nspname = 'titanic'),
		EXISTS (SELECT FROM pg_tables WHERE schemaname = 'titanic' AND tablename = 'version')`).Scan(&hasSchema, &hasTable)
	if err == nil && hasTable {
		err = conn.QueryRow(ctx, `SELECT version FROM titanic.version`).Scan(&version)
	}
	if version > schemaVersion {
		err = newerSchemaError(version)
	}
	return version, hasSchema, err
}

// upgrade applies the missing files, all or none. Of servers that start
// together, one does it while the others wait.
func upgrade(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, upgradeTimeout)
	defer cancel()
	if _, err := conn.Exec(ctx, `BEGIN; SELECT pg_advisory_xact_lock(`+schemaLock+`)`); err != nil {
		return err
	}
	version, hasSchema, err := readVersion(ctx, conn)
	if err != nil {
		return err
	}
	var script []byte
	if !hasSchema { // IF NOT EXISTS would still need the right to create one
		script = []byte("CREATE SCHEMA titanic;\n")
	}
	for version++; version <= schemaVersion; version++ {
		names, _ := fs.Glob(schemaFiles, fmt.Sprintf("schema/%d[._]*", version)) // the pattern is sound
		for _, name := range names {
			file, err := schemaFiles.ReadFile(name)
			if err != nil {
				return err
			}
			script = append(script, file...)
		}
	}
	// Only now has the table a replica identity, without which a publication forbids this.
	script = fmt.Appendf(script, "UPDATE titanic.version SET version = %d; COMMIT", schemaVersion)
	if _, err := conn.Exec(ctx, string(script)); err != nil {
		return fmt.Errorf("setting up the schema titanic, which this user must own or be allowed to create: %w", err)
	}
	return nil
}
