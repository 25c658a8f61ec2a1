package server_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestAJobSubmittedInSQLRuns(t *testing.T) {
	t.Parallel()
	url := pgtest.New(t).URL()
	r := newRig(t, func(s *config.Settings) { s.Postgres = url })
	r.workers("s", 1, echo)
	conn, err := pgx.Connect(t.Context(), url)
	testkit.Must(t, err)
	defer func() { _ = conn.Close(context.Background()) }()

	var id string
	testkit.Must(t, conn.QueryRow(t.Context(), `
		SELECT titanic.submit('s', 'second', jsonb_build_object('after', ARRAY[titanic.submit('s', 'first')], 'inputs', true))::text`).Scan(&id))
	r.Want(r.Outcome(id), "200", "second", "first")
}
